"""What BoTorch reads of a model besides its posterior, against a twin `SingleTaskGP`."""

from functools import cache

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.analytic import LogNoisyExpectedImprovement
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_step_lookahead import make_best_f
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

import torch_gekpls as gk
from tests.helpers import FITTED, close, data, log_likelihood, two_outputs, uniform, with_gradient
from torch_gekpls.botorch import as_botorch

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")
X, y, dy = data(10)
BOX, OPTIMA = torch.tensor([[0.0] * 3, [1.0] * 3]).double(), uniform(2, 3, seed=5)


def sampler(count=8):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def optima(model):
    points = uniform(200, 3, seed=6)
    return points[model.posterior(points).mean[:, 0].topk(2).indices]


def lookahead(model, kind, inner=None):
    return acq.qMultiStepLookahead(
        model,
        [1],
        samplers=[sampler(2)],
        valfunc_cls=[kind] * 2,
        valfunc_argfacs=[make_best_f] * 2,
        inner_mc_samples=inner,
    )


# Each with the number of points that it takes.
ACQUISITIONS = {
    "LogEI": (1, lambda m: acq.LogExpectedImprovement(m, 2.0)),
    "PI": (1, lambda m: acq.ProbabilityOfImprovement(m, 2.0)),
    "UCB": (1, lambda m: acq.UpperConfidenceBound(m, 2.0)),
    "deviation": (1, acq.PosteriorStandardDeviation),
    "qLogEI": (2, lambda m: acq.qLogExpectedImprovement(m, 2.0, sampler())),
    "qUCB": (2, lambda m: acq.qUpperConfidenceBound(m, 2.0, sampler())),
    "qLogNEI": (2, lambda m: acq.qLogNoisyExpectedImprovement(m, X, sampler(), cache_root=False)),
    "qKG": (3, lambda m: acq.qKnowledgeGradient(m, 2, sampler(2))),
    "look-ahead": (3, lambda m: lookahead(m, acq.qExpectedImprovement, [8, 8])),
    "MES": (1, lambda m: acq.qMaxValueEntropy(m, uniform(20, 3), num_y_samples=8)),
    "GIBBON": (1, lambda m: acq.qLowerBoundMaxValueEntropy(m, uniform(20, 3))),
    "PES": (1, lambda m: qPredictiveEntropySearch(m, optima(m), max_ep_iterations=3)),
    "JES": (1, lambda m: qJointEntropySearch(m, OPTIMA, OPTIMA[:, :1] + 3, False)),
    "qNIPV": (2, lambda m: acq.qNegIntegratedPosteriorVariance(m, uniform(9, 3), sampler(1))),
    "proximal": (
        1,
        lambda m: acq.ProximalAcquisitionFunction(acq.PosteriorStandardDeviation(m), BOX[1]),
    ),
}


def acquired(name, model):
    q, make = ACQUISITIONS[name]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return with_gradient(make(model), uniform(4, q, 3, seed=7))[1:]


@cache
def twins():
    ours = gk.Kriging(X, y, noise=0.01, bounds=BOX)
    ours.covar_module.base_kernel.theta = 3.0
    # A huge constant kernel is a trend that is estimated, and known noise is the same at any run.
    scale = y.var(correction=0) * ours.covar_module.outputscale.detach()
    kernel, constant = ScaleKernel(RBFKernel()).double(), ScaleKernel(RBFKernel()).double()
    kernel.initialize(outputscale=scale, **{"base_kernel.lengthscale": BOX[1, 0] / 6**0.5})
    constant.initialize(outputscale=1e6, **{"base_kernel.lengthscale": 1e12})
    twin = SingleTaskGP(X, y[:, None], covar_module=kernel + constant, outcome_transform=None)
    twin.likelihood.noise = y.new_tensor(0.01)
    return as_botorch(ours), twin.eval()


@pytest.mark.parametrize("name", ACQUISITIONS)
def test_acquisitions_agree_with_the_twin(name):
    ours, theirs = (acquired(name, model) for model in twins())
    close(ours[0], theirs[0], 1e-3)
    if name not in ("look-ahead", "qNIPV"):  # the twin detaches part of a fantasy's gradient
        close(ours[1], theirs[1], 1e-3)


@pytest.mark.parametrize("solver", ["gekpls", "matrix-free", "patches", "inducing", "warped"])
def test_acquisitions_run_on_every_solver(solver):
    if solver == "warped":
        surrogate = gk.fit(*with_gradient(lambda x: (4 * x[:, 0] + x[:, 1]).exp() / 30, X))
        assert "warp=log" in repr(surrogate)
    else:
        surrogate = FITTED[solver](X, y, dy)
    model = as_botorch(surrogate)
    assert torch.equal(model.train_inputs[0], X)
    for name in ACQUISITIONS:
        value, gradient = acquired(name, model)
        assert value.isfinite().all(), name
        # PES takes the logarithm of zero on any confident model, a SingleTaskGP too.
        assert name == "PES" or gradient.isfinite().all(), name


def test_the_training_data_has_the_twins_layout_with_outputs_and_fantasies():
    X, Y, dY = two_outputs(8)
    for k in (slice(1), slice(2)):
        ours = as_botorch(gk.GEKPLS(X, Y[:, k], dY[:, k]).fit())
        twin = SingleTaskGP(X, Y[:, k], outcome_transform=None)
        twin.posterior(X[:1])
        new = uniform(4, 2, 3, seed=1), uniform(5, 4, 2, 2)[..., k]
        for a, b in ((ours, twin), [m.condition_on_observations(*new) for m in (ours, twin)]):
            assert torch.equal(a.train_inputs[0], b.train_inputs[0])
            assert torch.equal(a.train_targets, b.train_targets)
    objective = acq.objective.ScalarizedPosteriorTransform(Y.new_ones(2))
    deviation = acq.PosteriorStandardDeviation(ours, objective)
    close(acq.ProximalAcquisitionFunction(deviation, BOX[1])(X[-1:]), deviation(X[-1:]))


def test_a_merged_duplicate_is_no_missing_target():
    model = as_botorch(gk.GEKPLS(*(array[[0, 1, 2, 1]] for array in (X, y, dy))))
    assert torch.equal(model.train_targets, y[:3])


def test_analytic_look_ahead_takes_each_fantasys_best():
    model, points = twins()[0], uniform(4, 3, 3, seed=1)

    def best_with_a_column(model, X):
        return {"best_f": model.train_targets.amax(-1, keepdim=True)}

    explicit = lookahead(model, acq.ExpectedImprovement)
    explicit._valfunc_argfacs = [best_with_a_column] * 2
    close(lookahead(model, acq.ExpectedImprovement)(points), explicit(points))


def test_forward_is_the_prior_and_loo_cv_says_when_it_is_not_of_this_model():
    plain = gk.Kriging(*data(30)[:2], kernel="matern52", noise=1e-3).fit()
    model = as_botorch(plain)
    close(loo_cv(model).posterior.mean.flatten(), plain.leave_one_out().mean, 0.02)
    noisy, exact = (loo_cv(model, noise).posterior.variance for noise in (True, False))
    close(noisy - exact, torch.full_like(exact, 1e-3), 1e-6)
    assert model.forward(X).variance.min() > 100 * model(X).variance.max()
    with pytest.warns(UserWarning, match="leave_one_out"):
        loo_cv(as_botorch(gk.GEKPLS(X, y, dy).fit()))


@pytest.mark.parametrize("arrays", [(X, y, dy), two_outputs(8)])
def test_the_wrappers_likelihood_still_has_the_gradients(arrays):
    surrogate = gk.GEKPLS(*arrays)
    close(log_likelihood(as_botorch(surrogate)), log_likelihood(surrogate))


def test_model_lists_take_runs_and_float32_bounds_change_no_dtype():
    one, two = (as_botorch(gk.GEKPLS(*a, noise=1e-9).fit()) for a in ((X, y, dy), two_outputs(8)))
    x, Y = uniform(2, 3, seed=1), uniform(2, 3, seed=2)
    grown = ModelListGP(one, two).condition_on_observations([x] * 3, Y, noise=1e-9 + 0 * Y)
    close(grown.posterior(x).mean, Y, 1e-3)
    models, weights = ModelListGP(one, one), torch.ones(2)
    transform = acq.objective.ScalarizedPosteriorTransform(weights.double())
    acq.PosteriorMean(models, transform).float()
    options = {"sample_around_best": True, "maxiter": 3}
    best = optimize_acqf(acq.UpperConfidenceBound(one, 1.0), BOX.float(), 1, 2, 8, options=options)
    assert best[1].isfinite()
    assert one.likelihood.raw_noise.dtype == torch.float64
    assert {tensor.dtype for tensor in models.parameters()} == {torch.float64}


def test_what_cannot_work_says_so():
    model = as_botorch(gk.GEKPLS(X, y, dy).fit())
    with pytest.raises(ValueError, match="batch_cross_validation"):
        folds = gen_loo_cv_folds(X, y[:, None])
        batch_cross_validation(type(model), ExactMarginalLogLikelihood, folds)
    with pytest.raises(UnsupportedError, match="LogNEI"):
        LogNoisyExpectedImprovement(model, X)
    for one in (model, model.surrogate, ModelListGP(model, model)):
        with pytest.raises(ValueError, match="pathwise"):
            draw_matheron_paths(one, torch.Size([2]))
    with pytest.warns(UserWarning, match="floors variances"):
        as_botorch(gk.Kriging(X, 1e-4 * y)).posterior(X)
