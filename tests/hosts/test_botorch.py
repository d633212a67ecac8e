import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.multi_objective import logei
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelList, ModelListGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

import torch_gekpls as gk
from tests.helpers import (
    DISTINCT,
    FITTED,
    MODELS,
    close,
    data,
    log_likelihood,
    small_model,
    two_outputs,
    uniform,
    with_gradient,
)
from torch_gekpls.botorch import as_botorch

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
BOX = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)


def sampler(count=8):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def optimise(acquisition, q=1):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        candidate, value = optimize_acqf(
            acquisition, BOX, q, 2, 8, options={"maxiter": 4}, retry_on_optimization_warning=False
        )
    assert candidate.shape == (q, 3)
    assert candidate.isfinite().all()
    assert value.isfinite()


@pytest.mark.parametrize("name", DISTINCT)
def test_acquisition_functions_work_unmodified(name):
    (X, y, _), surrogate = data(12), small_model(name)
    model, Xq = as_botorch(surrogate), uniform(4, 2, 3, seed=1)
    assert isinstance(model, Model)
    close(model.posterior(Xq).mean, surrogate.predict(Xq)[..., None])
    close(model.posterior(Xq).variance, surrogate.predict_variance(Xq)[..., None])
    optimise(acq.LogExpectedImprovement(model, y.max()))
    optimise(acq.UpperConfidenceBound(model, 2.0))
    optimise(acq.qLogExpectedImprovement(model, y.max(), sampler()), q=2)
    optimise(acq.qLogNoisyExpectedImprovement(model, X, sampler()), q=2)
    optimise(acq.qKnowledgeGradient(model, num_fantasies=2))
    assert MaxPosteriorSampling(model, replacement=False)(uniform(60, 3), 2).shape == (2, 3)


def test_fantasies_equal_real_runs_and_are_differentiable():
    (X, y, dy), new, Xq = data(8), uniform(3, 2, 3, seed=1), uniform(5, 3, seed=2)
    model = as_botorch(gk.GEKPLS(X, y, dy, noise=1e-3).fit())
    fantasy, Y = (
        model.fantasize(new, sampler(4)),
        sampler(4)(model.posterior(new, observation_noise=True)),
    )
    assert fantasy.batch_shape == (4, 3)
    real = model.condition_on_observations(new[2], Y[1, 2]).posterior(Xq)
    close(fantasy.posterior(Xq).mean[1, 2], real.mean, 1e-6)
    close(
        fantasy.posterior(Xq).distribution.covariance_matrix[1, 2],
        real.distribution.covariance_matrix,
        1e-5,
    )
    again = fantasy.fantasize(Xq[:1], sampler(2))
    assert again.posterior(Xq).mean.shape == (2, 4, 3, 5, 1)

    def value(points):
        return model.fantasize(points, sampler(2)).posterior(Xq).mean

    assert torch.autograd.gradcheck(value, new[0].requires_grad_(), atol=1e-4)


def test_several_outputs_transforms_and_noise():
    X, y, dy = two_outputs()
    model, Xq = as_botorch(gk.GEKPLS(X, y, dy, noise=[0.01, 4.0]).fit()), uniform(4, 2, 3, seed=1)
    posterior, weights = model.posterior(Xq), torch.tensor([2.0, -1.0], dtype=torch.float64)
    close(
        model.posterior(Xq, observation_noise=True).variance,
        posterior.variance + weights.new_tensor([0.01, 4.0]),
    )
    close(
        model.posterior(Xq, observation_noise=Xq[..., :2]).variance,
        posterior.variance + Xq[..., :2],
    )
    close(model.posterior(Xq, output_indices=[1]).variance, posterior.variance[..., 1:])
    transform = ScalarizedPosteriorTransform(weights)
    close(
        model.posterior(Xq, posterior_transform=transform).variance[..., 0],
        posterior.variance @ weights.square(),
    )
    close(sampler(1024)(posterior).var(0) / posterior.variance, torch.ones(4, 2, 2), 0.05)
    optimise(acq.qKnowledgeGradient(model, num_fantasies=2, posterior_transform=transform))


@pytest.mark.parametrize("container", [ModelList, ModelListGP])
def test_model_lists_for_constraints_and_two_objectives(container, monkeypatch):
    # BoTorch would spend most of a minute on compiling a shortcut of its own.
    monkeypatch.setattr(logei, "_load_attempted", True, raising=False)
    X, y, dy = two_outputs(8)
    models = container(*(as_botorch(gk.GEKPLS(X, y[:, k], dy[:, k]).fit()) for k in range(2)))
    first = GenericMCObjective(lambda samples, X=None: samples[..., 0])
    optimise(
        acq.qLogNoisyExpectedImprovement(
            models, X, objective=first, constraints=[lambda samples: samples[..., 1]]
        )
    )
    optimise(qLogNoisyExpectedHypervolumeImprovement(models, y.amin(0).tolist(), X))


def test_samples_have_the_right_spread_in_tiny_units():
    X, y, dy = data(8)
    posterior = as_botorch(gk.GEKPLS(X, 1e-12 * y, 1e-12 * dy).fit()).posterior(
        uniform(3, 3, seed=1)
    )
    close(sampler(1024)(posterior).var(0) / posterior.variance, torch.ones(3, 1), 0.05)


@pytest.mark.parametrize("name", MODELS)
def test_fit_gpytorch_mll_trains_the_named_models(name):
    best = log_likelihood(MODELS[name](*data(20)).fit())
    # Each model meets both optimizers and both forms, and the models share out the pairs.
    forms = [lambda model: model, as_botorch][:: (-1) ** list(MODELS).index(name)]
    for wrap, optimizer in zip(forms, [None, fit_gpytorch_mll_scipy], strict=True):
        model = wrap(surrogate := MODELS[name](*data(20)))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), optimizer=optimizer)
        assert log_likelihood(surrogate) > best - 0.02


@pytest.mark.filterwarnings("ignore:a nugget")
@pytest.mark.parametrize("name", ["gekpls", "auto"])
def test_ever_closer_steps_onto_one_point_stay_finite(name):
    def bowl(x):
        return -(x - 0.3).square().sum(-1)

    model = FITTED[name](*with_gradient(bowl, uniform(5, 2)))
    for step in range(100):
        # Ever closer to the optimum, down to 1e-9 apart, and every fifth an exact repeat.
        x = 0.3 + (step % 5 > 0) * max(0.8**step, 1e-9) * (uniform(1, 2, seed=step) - 0.5)
        model = model.condition_on_observations(*with_gradient(bowl, x))
        if step % 50 == 49:
            model.fit()
        acquisition = acq.LogExpectedImprovement(as_botorch(model), 0.0)
        _, value, slope = with_gradient(acquisition, torch.stack([x, x + 1e-9, x + 0.1]))
        assert (value.sum() + slope.sum()).isfinite()
    assert torch.equal(slope, with_gradient(acquisition, torch.stack([x, x + 1e-9, x + 0.1]))[2])
    close(model.predict(uniform(9, 2, seed=1)), bowl(uniform(9, 2, seed=1)), 0.02)
