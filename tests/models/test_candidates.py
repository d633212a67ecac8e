"""`gk.fit` is never far behind ordinary kriging."""

import pytest
import torch
from scipy.stats import qmc

import torch_gekpls as gk
from tests.helpers import close, data, uniform, with_gradient
from torch_gekpls.data.checking import check_runs
from torch_gekpls.fitting.automatic.forecast import forecast_from_sample
from torch_gekpls.fitting.automatic.region import probes
from torch_gekpls.models.surrogate import current
from torch_gekpls.problems import get_problem, nrmse

pytestmark = pytest.mark.filterwarnings("ignore")


def bump(x):
    return (-20.25 * (x - 0.5).square().sum(-1)).exp()


def rosenbrock(x):
    x = 4 * x - 2
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(-1)


def two_of_many(x):
    return x[:, 2].sin() + (5 * x[:, 7]).sin()


@pytest.mark.parametrize(
    ("function", "d", "n", "sloped"),
    [(bump, 2, 20, True), (rosenbrock, 6, 60, True), (two_of_many, 10, 20, False)],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_it_is_not_far_behind_a_plain_gaussian_kernel(function, d, n, sloped, seed):
    design = torch.from_numpy(qmc.LatinHypercube(d, seed=seed).random(n))
    arrays, Xq = with_gradient(function, design)[: 2 + sloped], uniform(1000, d)
    plain = (gk.DirectGEK if sloped else gk.Kriging)(*arrays).fit()
    ours, theirs = (nrmse(one.predict(Xq), function(Xq)) for one in (gk.fit(*arrays), plain))
    assert ours < 3 * theirs + 0.01


def test_the_forecast_is_the_models_own_variance_and_held_out_error():
    X, y, dy = with_gradient(lambda x: (3 * x.sin().sum(-1)).exp(), uniform(12, 3) - 0.5)
    model, Xq = gk.fit(X, y, dy), uniform(30, 3, seed=1) - 0.5
    assert "warp=log" in repr(model)
    forecast = forecast_from_sample(current(model).fit, current(model).runs, Xq[None])
    unit = y.var(correction=0)
    model.extrapolation.doubt.zero_()  # which the score leaves out
    close(forecast.elsewhere[0] * unit * model.calibration, model.predict_variance(Xq), 1e-2)
    close(forecast.held_out.errors[0] * unit.sqrt(), model.leave_one_out().error, 1e-2)


def probed(X, bounds=None):
    return probes(check_runs(X, X[:, 0], bounds=bounds), 0)[0]


def test_probes_follow_the_design_and_reach_a_little_beyond_it():
    draws = uniform(40, 4)
    X = torch.stack([draws[:, 0] - 3, draws[:, 0] + 0.05 * draws[:, 1], 10 ** (5 * draws[:, 2])], 1)
    found = probed(X)
    assert torch.corrcoef(found.T)[0, 1] > 0.9
    assert (found.amin(0) < X.amin(0)).all() and (found.amax(0) > X.amax(0)).all()
    assert found[:, 2].min() > X[:, 2].min() / 3
    close(found[:, 2].log().mean(), X[:, 2].log().mean(), 0.1)
    close(probed(X.flip(1)), found.flip(1))
    box = torch.stack(X.aminmax(dim=0))
    assert (probed(X, box) == probed(X, box).clamp(*box)).all()


@pytest.mark.parametrize("sloped", [True, False])
def test_an_input_over_decades_needs_no_logarithm_by_hand(sloped):
    def function(u):
        return (3 * u[:, 0]).sin() + u[:, 0] * u[:, 1] + u[:, 2] ** 2

    def raw(u):
        return torch.cat([10 ** (3 + 5 * u[:, :1]), u[:, 1:]], 1)

    def in_raw(x):
        return function(torch.cat([(x[:, :1].log10() - 3) / 5, x[:, 1:]], 1))

    U, V = uniform(40, 3, seed=3), uniform(500, 3, seed=1)
    model = gk.fit(*with_gradient(in_raw, raw(U))[: 2 + sloped])
    by_hand = gk.fit(*with_gradient(function, U)[: 2 + sloped])
    errors = nrmse(model.predict(raw(V)), function(V)), nrmse(by_hand.predict(V), function(V))
    assert errors[0] < 2 * errors[1] + 1e-4


@pytest.mark.parametrize("sloped", [True, False])
def test_noise_in_proportion_to_the_value_is_found(sloped):
    X, y, dy = data(100)
    factor = (1.5 * y + 0.1 * torch.special.ndtri(uniform(100, seed=2))).exp()
    model = gk.fit(X, factor, 1.5 * dy * factor[:, None] if sloped else None, network=False)
    x = X[y.argsort()[[10, -3]]]
    noise = (model.predict_variance(x, noise=True) - model.predict_variance(x)).sqrt()
    assert (noise / (0.1 * model.predict(x))).log().abs().max() < 0.5


def test_a_large_noise_on_dense_values_is_seldom_taken_for_the_function():
    problem = get_problem("P6")
    X, Xq = problem.sample(200, range(3)), problem.sample(500, 9, "random")
    noise = 0.3 * problem(X).std() * torch.special.ndtri(uniform(3, 200))
    model = gk.fit(X, problem(X) + noise, network=False)
    squares = (model.predict(Xq) - problem(Xq)).square().mean(1)
    assert 0.25 < (model.predict_variance(Xq).mean(1) / squares).median() < 3


def test_a_warp_is_not_refused_for_being_honest_about_a_corner():
    def decay(x):
        return (1 + x[:, 2]) * (-12 * x[:, 0] - 3 * x[:, 1]).exp()

    model, Xq = gk.fit(*with_gradient(decay, uniform(25, 3))), uniform(400, 3, seed=1)
    assert nrmse(model.predict(Xq), decay(Xq)) < 0.03


@pytest.mark.parametrize("seed", [3, 6, 7, 9])
def test_free_scales_do_not_pass_for_a_fit_of_as_many_values_as_inputs(seed):
    def function(x):
        slope = (x * torch.linspace(1, 0.05, 40).double() ** 3).sum(-1)
        return slope + 0.3 * (8 * x.mean(-1)).sin() + 20 * (x - 0.5).square().mean(-1)

    X, Xq = uniform(40, 40, seed=seed), uniform(1000, 40, seed=99)
    model = gk.fit(X, function(X))
    misses = (model.predict(Xq) - function(Xq)).abs()
    assert (misses < 1.96 * model.predict_variance(Xq, noise=True).sqrt()).double().mean() > 0.85
