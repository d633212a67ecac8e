"""Other libraries on the studies of `spaces.py`. A search returns the results of its runs."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

import torch_gekpls as gk
from torch_gekpls.design import Categorical, Integer, Space, latin_hypercube
from torch_gekpls.support.reporting import import_extra

from .space_problems import Study

# Those that take no gradients get twice our runs.
_FIRST, _BATCH, _BATCHES = 20, 4, 10
_PENALTY = 10.0  # for each unit of a broken rule or limit; more than any of their multipliers
_SEARCH = {"num_restarts": 4, "raw_samples": 128}


def smt_space(space: Space, seed: int = 0) -> object:
    smt = import_extra("smt.design_space", "bench")

    def variable(kind: object) -> object:
        if isinstance(kind, Categorical):
            return smt.CategoricalVariable([*map(str, kind.levels)])
        make = smt.IntegerVariable if isinstance(kind, Integer) else smt.FloatVariable
        return make(kind.low, kind.high)  # type: ignore[attr-defined]

    return smt.DesignSpace([*map(variable, space.inputs.values())], seed=seed)


def mixed_kriging(space: Space, X: pd.DataFrame, y: np.ndarray, asked: pd.DataFrame) -> np.ndarray:
    """SMT's predictions, with a length scale for each level."""
    models = import_extra("smt.surrogate_models", "bench")
    kernel = models.MixIntKernelType.CONT_RELAX
    kriging = models.KRG(
        design_space=smt_space(space), categorical_kernel=kernel, print_global=False
    )
    kriging.set_training_values(space.coding.values(space.encode(X)), y)
    kriging.train()
    return kriging.predict_values(space.coding.values(space.encode(asked)))[:, 0]


def mixed_ego(study: Study, seed: int) -> np.ndarray:
    """SMT's EGO takes no rules, so it sees them and the limits as a penalty."""
    applications = import_extra("smt.applications", "bench")
    models = import_extra("smt.surrogate_models", "bench")
    space, coding = study.space, study.space.coding

    def penalised(values: np.ndarray) -> np.ndarray:
        y = study.run(coding.frame(values))[0]
        excess = np.abs(space.linear.excess(values)).sum(1) + y[:, 1:].clip(0).sum(1)
        return (y[:, 0] + _PENALTY * excess)[:, None]

    first = coding.values(space.encode(latin_hypercube(2 * _FIRST, space, seed)))
    kriging = models.KRG(
        design_space=smt_space(space, seed),
        categorical_kernel=models.MixIntKernelType.GOWER,
        print_global=False,
        n_start=1,
    )
    ego = applications.EGO(
        n_iter=_BATCHES, n_parallel=2 * _BATCH, xdoe=first, surrogate=kriging, n_start=3, seed=seed
    )
    train, search = ego._train_gpr, kriging.options["hyper_opt"]

    def trained_once_a_batch(x: np.ndarray, y: np.ndarray) -> None:
        """It would search its length scales again for every design, at several times the cost."""
        kriging.options["hyper_opt"] = "NoOp" if len(x) % (2 * _BATCH) else search
        train(x, y)
        kriging.options["theta0"] = kriging.optimal_theta

    ego._train_gpr = trained_once_a_batch
    designs = coding.frame(ego.optimize(fun=penalised)[3])
    return study.run(designs[space.allows(designs)])[0]


def hypervolume_improvement(study: Study, seed: int) -> np.ndarray:
    """BoTorch's qLogNEHVI with its usual model. It is told the true front's worst point."""
    botorch = import_extra("botorch", "bench")
    logei = import_extra("botorch.acquisition.multi_objective.logei", "bench")
    mlls = import_extra("gpytorch.mlls", "bench")
    assert study.front is not None
    reference = -torch.tensor(study.front.max(0) + 0.1 * np.ptp(study.front, axis=0))
    X = study.space.encode(latin_hypercube(2 * _FIRST, study.space, seed))
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        for _ in range(_BATCHES):
            y = torch.tensor(study.run(study.space.decode(X))[0])
            model = botorch.models.SingleTaskGP(X, -y)
            botorch.fit_gpytorch_mll(mlls.ExactMarginalLogLikelihood(model.likelihood, model))
            sampler = botorch.sampling.SobolQMCNormalSampler(torch.Size([32]))
            acquisition = logei.qLogNoisyExpectedHypervolumeImprovement(
                model, reference, X, sampler, prune_baseline=True
            )
            options = {"sequential": True, "options": {"maxiter": 50}, **_SEARCH}
            new, _ = botorch.optim.optimize_acqf(
                acquisition, study.space.bounds, 2 * _BATCH, **options
            )
            X = torch.cat([X, new])
    return study.run(study.space.decode(X))[0]


def log_expected_improvement(study: Study, seed: int) -> np.ndarray:
    """The loop of docs/botorch.md: our model with its gradients, fitted again after every run."""
    from torch_gekpls.botorch import as_botorch

    botorch, space = import_extra("botorch", "bench"), study.space
    X = latin_hypercube(_FIRST, space, seed)
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        for _ in range(_BATCH * _BATCHES):
            y, dy = study.run(X)
            model = as_botorch(gk.fit(X, -y, -dy, space, network=False))
            acquisition = botorch.acquisition.LogExpectedImprovement(model, best_f=-y.min())
            new, _ = botorch.optim.optimize_acqf(acquisition, space.bounds, 1, **_SEARCH)
            X = pd.concat([X, space.decode(new)], ignore_index=True)
    return study.run(X)[0]
