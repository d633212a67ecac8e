"""Other libraries' models behind one signature: each fits a task and returns its predictor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torch_gekpls.data.checking import check_runs
from torch_gekpls.data.observations import observe
from torch_gekpls.data.outliers import without_wild_gradients
from torch_gekpls.data.scaling import Scaling
from torch_gekpls.fitting.automatic.network.training import Training, trained
from torch_gekpls.support.reporting import import_extra

from .data import Task

Predictor = Callable[[np.ndarray], Any]


def _smt(kind: str, task: Task, gradients: bool, **options: Any) -> Any:
    model = getattr(import_extra("smt.surrogate_models", "bench"), kind)(
        print_global=False, **options
    )
    model.set_training_values(task.X, task.y)
    if gradients:
        for axis in range(task.X.shape[1]):
            model.set_training_derivatives(task.X, task.dy[:, axis], axis)
    model.train()
    return model


def smt_gekpls(task: Task, **options: Any) -> Predictor:
    kept = min(5, task.X.shape[1])
    model = _smt("GEKPLS", task, True, xlimits=task.bounds.T, extra_points=kept, **options)
    return model.predict_values


def smt_kplsk(task: Task, **options: Any) -> Predictor:
    return _smt("KPLSK", task, False, n_comp=3, theta0=[1e-2] * 3, **options).predict_values


def smt_genn(task: Task, iterations: int = 1000, width: int = 24, **options: Any) -> Predictor:
    settings = {
        "hidden_layer_sizes": [width, width],
        "num_iterations": iterations,
        "is_normalize": True,
        "seed": 0,
    }
    return _smt("GENN", task, True, **settings | options).predict_values


def network_ensemble(task: Task) -> Predictor:
    """The networks of `gk.fit` by themselves, each on all the runs and for twice the steps."""
    runs = check_runs(task.X, task.y, task.dy, bounds=task.bounds)
    runs, scaling = without_wild_gradients(runs, runs)[0], Scaling.of(runs)
    with torch.no_grad():
        network = trained(Training(observe(runs, scaling), torch.full_like(runs.y, -1), None, 0), 2)
    return lambda X: scaling.user_values(network.values(scaling.inputs(torch.tensor(X)[None])))


def egobox(task: Task, components: int | None = None) -> Predictor:
    return (
        import_extra("egobox", "bench")
        .Gpx.builder(kpls_dim=components, seed=0)
        .fit(task.X, task.y)
        .predict
    )


def single_task_gp(X: torch.Tensor, y: torch.Tensor, bounds: torch.Tensor) -> Any:
    """BoTorch's default model, fitted."""
    botorch, gpytorch = import_extra("botorch", "bench"), import_extra("gpytorch", "bench")
    transform = botorch.models.transforms.Normalize(X.shape[-1], bounds=bounds)
    model = botorch.models.SingleTaskGP(X, y[:, None], input_transform=transform)
    botorch.fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def botorch_on_values(task: Task) -> Predictor:
    model = single_task_gp(*map(torch.tensor, (task.X, task.y, task.bounds)))
    return lambda X: model.posterior(torch.tensor(X)).mean.detach()


def plane(task: Task) -> Predictor:
    """Through the mean point and value, with the mean gradient."""
    return lambda X: task.y.mean() + (X - task.X.mean(0)) @ task.dy.mean(0)


def gpytorch_gradient_gp(task: Task) -> Any:
    """An ExactGP with RBFKernelGrad, on the unit box with standardised values."""
    gpytorch = import_extra("gpytorch", "bench")
    d, width = task.X.shape[1], task.bounds[1] - task.bounds[0]
    X = torch.tensor((task.X - task.bounds[0]) / width)
    targets = torch.tensor(
        np.column_stack([task.y - task.y.mean(), task.dy * width]) / task.y.std()
    )
    model = gpytorch.models.ExactGP(
        X, targets, gpytorch.likelihoods.MultitaskGaussianLikelihood(d + 1)
    )
    model.mean = gpytorch.means.ConstantMeanGrad()
    model.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernelGrad(ard_num_dims=d))
    model.forward = lambda x: gpytorch.distributions.MultitaskMultivariateNormal(
        model.mean(x), model.kernel(x)
    )
    return model.double()
