from dataclasses import replace

import gpytorch
import pytest
import torch

import torch_gekpls as gk
from tests.helpers import KERNELS, MODELS, VALUE_MODELS, close, data, log_likelihood, uniform
from torch_gekpls.fitting.named.minimisers.bracket import bracketed_search
from torch_gekpls.fitting.named.minimisers.quasi_newton import minimise
from torch_gekpls.models.prior import training_rows
from torch_gekpls.models.surrogate import current


def objective_of(model):
    return current(model).recipe.fitter.objective(current(model), 0)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("noise", [None, "learn", 0.01])
def test_hand_gradient_matches_finite_differences(name, kernel, noise):
    X, y, dy = data(8)
    dy[0, 1] = dy[3] = torch.nan
    options = {} if name in VALUE_MODELS else {"gradient_noise": noise}
    model = MODELS[name](X, y, dy, kernel=kernel, trend="linear", noise=noise, **options)
    objective, vector = objective_of(model), current(model).fit.parameters.vector() + 2
    steps = 1e-4 * torch.eye(vector.shape[1], dtype=torch.float64)
    expected = [(objective.value(vector + h) - objective.value(vector - h)) / 2e-4 for h in steps]
    close(objective.value_and_gradient(vector)[1], torch.stack(expected, 1), 1e-4)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_concentrated_likelihood_is_gpytorchs_at_its_optimum(name, kernel):
    model = MODELS[name](*data(8), kernel=kernel).fit()
    theirs = log_likelihood(model)
    change_of_units = training_rows(current(model))._units.log().mean()
    ours = -objective_of(model).evaluate(current(model).fit.parameters).value[0] - change_of_units
    assert theirs.item() == pytest.approx(ours.item(), abs=1e-5)
    theirs.backward()
    assert max(parameter.grad.abs().max() for parameter in model.parameters()) < 0.02


def test_likelihood_is_exact_above_gpytorchs_cholesky_limit():
    model = gk.DirectGEK(*data(45, 20), kernel="matern52").train()
    prior = model.likelihood(model(*model.train_inputs))
    expected = torch.distributions.MultivariateNormal(prior.mean, prior.covariance_matrix)
    with gpytorch.settings.fast_computations(log_prob=True):
        close(log_likelihood(model), expected.log_prob(model.train_targets).detach() / 945)


@pytest.mark.parametrize("name", MODELS)
def test_the_usual_script_reaches_the_optimum_of_fit(name):
    X, y, dy = data(20)
    model, Xq = MODELS[name](X, y, dy), uniform(9, 3, seed=1)
    before = model.predict(Xq)
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=150, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = -log_likelihood(model)
        loss.backward()
        return loss

    optimizer.step(closure)
    fitted = MODELS[name](X, y, dy).fit()
    assert log_likelihood(fitted) >= log_likelihood(model) - 1e-3
    assert not torch.equal(model.predict(Xq), before)
    close(model.predict(Xq), fitted.predict(Xq), 0.02)


def test_the_users_own_x_and_y_train_a_model_of_values():
    X, y, _ = data()
    model = gk.Kriging(X, y)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    close(mll(model(X), y), log_likelihood(model).detach())


@pytest.mark.parametrize("form", ["instance", "factory", "class"])
def test_fit_takes_a_torch_optimizer(form):
    model, best = gk.GEKPLS(*data()), log_likelihood(gk.GEKPLS(*data()).fit()).item()
    optimizer = {
        "instance": torch.optim.Adam(model.parameters(), lr=0.1),
        "factory": lambda parameters: torch.optim.LBFGS(parameters, line_search_fn="strong_wolfe"),
        "class": torch.optim.Rprop,
    }[form]
    assert log_likelihood(model.fit(optimizer=optimizer)).item() == pytest.approx(best, abs=1e-3)


def test_fit_honours_priors_constraints_and_frozen_parameters():
    models = [gk.GEKPLS(*data()) for _ in range(3)]
    with_prior, constrained, frozen = (model.covar_module.base_kernel for model in models)
    with_prior.register_prior("prior", gpytorch.priors.NormalPrior(9.0, 0.01), "theta")
    constrained.register_constraint("raw_theta", gpytorch.constraints.Interval(9.0, 9.05))
    frozen.theta = 9.0
    frozen.raw_theta.requires_grad_(False)
    for model in models:
        assert model.fit().covar_module.base_kernel.theta.item() == pytest.approx(9, abs=0.06)


@pytest.mark.parametrize("seed", range(5))
def test_kplsk_is_never_below_its_kpls_start(seed):
    X, y, _ = data(20, 6, seed)
    assert log_likelihood(gk.KPLSK(X, y, 2).fit()) >= log_likelihood(gk.KPLS(X, y, 2).fit()) - 1e-9


def test_random_restarts_are_seeded_and_never_hurt():
    X, y, _ = data(12, 5)
    first, second = (gk.Kriging(X, y).fit(seed=3, restarts=4) for _ in range(2))
    assert torch.equal(first.length_scales, second.length_scales)
    assert log_likelihood(first) >= log_likelihood(gk.Kriging(X, y).fit()) - 1e-9


class Bowls:
    """A skewed bowl round each trial's own centre."""

    rows = 100

    def __init__(self, centres):
        self.centres = centres

    def select(self, trials):
        return Bowls(self.centres[trials])

    def value(self, vector):
        return self.value_and_gradient(vector)[0]

    def value_and_gradient(self, vector):
        away = vector - self.centres
        return (away.exp() - away).sum(-1), away.exp() - 1


def test_optimizers_find_each_trials_own_bounded_minimum():
    centres = 14 * uniform(20, 4) - 7
    zero, limit = torch.zeros_like(centres), torch.full_like(centres, 5.0)
    close(minimise(Bowls(centres), zero, -limit, limit, 200, 1e-12)[0], centres.clamp(-5, 5), 1e-4)
    found = bracketed_search(
        Bowls(centres[:, :1]), zero[:, :1], zero[:, :1] + 1, (-1, 0, 1), (-5, 5), 1e-3
    )
    close(found, centres[:, :1].clamp(-5, 5), 1e-3)


@pytest.mark.parametrize("name", ["kriging", "direct", "gekpls", "taylor"])
def test_the_training_covariance_has_autograds_first_and_second_derivatives(name):
    X, y, dy = data(4, 2, trials=(2,))
    dy[0, 1] = torch.nan
    state = current(MODELS[name](X, y, dy))
    process, rows = state.fit.process(), training_rows(state)

    def covariance(precision, variance):
        changed = replace(process.with_first(precision=precision), variance=variance)
        return rows.prior(changed, torch.zeros(())).covariance_matrix

    inputs = [part.clone().requires_grad_() for part in (process.precision, process.variance)]
    assert torch.autograd.gradcheck(covariance, inputs, fast_mode=True, atol=1e-4)
    assert torch.autograd.gradgradcheck(covariance, inputs, fast_mode=True, atol=1e-4)
