"""`gk.fit(..., noise=, gradient_noise=)`."""

from functools import cache

import pytest
import torch

import torch_gekpls as gk
from tests.helpers import close, data, fit_and_warnings, two_outputs, uniform, wavy, with_gradient
from torch_gekpls.data.checking import check_runs
from torch_gekpls.data.observations import observe
from torch_gekpls.data.scaling import Scaling
from torch_gekpls.fitting.automatic.network import training
from torch_gekpls.problems import nrmse
from torch_gekpls.sklearn import GEKRegressor

Xq = uniform(300, 3, seed=1)


def normal(*shape, seed):
    return torch.special.ndtri(uniform(*shape, seed=seed))


def error(model, function=wavy):
    return nrmse(model.predict(Xq), function(Xq))


def unequal(function=wavy, n=24, size=0.5):
    """A third of the runs are noisy, in value and gradient, and the others nearly exact."""
    X, y, dy = with_gradient(function, uniform(n, 3))
    deviations = y.std() * torch.where(torch.arange(n) % 3 == 0, size, 1e-3)
    y, dy = y + deviations * normal(n, seed=2), dy + 3 * deviations[:, None] * normal(n, 3, seed=3)
    return (X, y, dy), {"noise": deviations**2, "gradient_noise": 9 * deviations[:, None] ** 2}


@cache
def untold():
    return fit_and_warnings(*unequal()[0])[0]


@pytest.mark.parametrize("solver", ["dense", "matrix-free"])
def test_noisy_runs_are_discounted_without_blame(solver, tmp_path):
    arrays, noises = unequal()
    model, said = fit_and_warnings(*arrays, solver=solver, **noises)
    assert said == "" and model.gradient_trust > 0.95
    assert error(model) < 0.25 * error(untold())
    covered = (model.predict(Xq) - wavy(Xq)).square() < 3.84 * model.predict_variance(Xq)
    assert covered.double().mean() > 0.85
    model.save(tmp_path / "model")
    close(gk.load(tmp_path / "model").predict(Xq), model.predict(Xq), 1e-6)


def test_noise_on_values_alone_and_through_a_warp():
    def growth(x):
        return (3 * x.sum(-1)).exp()

    X, y, _ = with_gradient(growth, uniform(40, 3))
    deviations = y * torch.where(torch.arange(40) % 3 == 0, 0.2, 1e-3)
    noisy = y + deviations * normal(40, seed=2)
    model = gk.fit(X, noisy, noise=deviations**2)
    assert "warp=log" in repr(model)
    assert error(model, growth) < 0.01


@pytest.mark.parametrize("size", [3.0, 1e3, 1e20])
def test_what_is_declared_vague_is_neither_absurd_nor_wild(size):
    X, y, dy = data(24)
    noise, gradient_noise = torch.zeros_like(y), torch.zeros_like(dy)
    y[3], noise[3] = y[3] + size, size**2
    dy[7], gradient_noise[7] = dy[7] + 20 * size, (20 * size) ** 2
    model, said = fit_and_warnings(X, y, dy, noise=noise, gradient_noise=gradient_noise)
    assert said == "" and model.wild_gradients == 0
    assert error(model) < 0.02


def test_a_fault_beyond_the_declared_noise_is_still_found():
    X, y, dy = data(24)
    model, said = fit_and_warnings(X, y, -dy, noise=1e-6, gradient_noise=1e-4)
    assert "wrong sign" in said and error(model) < 0.02
    noisy = y + 0.1 * normal(24, seed=2)
    assert gk.fit(X, noisy, dy, noise=1e-8).noise.sqrt() == pytest.approx(0.1, rel=0.4)


def test_learn_asks_for_a_noise():
    assert gk.fit(*data(12), noise="learn").likelihood.learned[0]


def test_the_network_pulls_little_towards_noisy_runs():
    arrays, noises = unequal()
    runs = check_runs(*arrays, **noises)
    observations = observe(runs, Scaling.of(runs))
    points, same = observations.sites.points, torch.eye(3, dtype=torch.float64)[None]
    table, widths = training._table(observations, points, same, points.new_zeros(1, 1, 1))
    for weights in table[0].split(widths, -1)[2:4]:
        assert (weights[::3] < 0.3 * weights[1::3]).all()


def test_each_output_has_its_own_and_added_runs_bring_theirs():
    X, y, dy = two_outputs(16)
    noise = torch.zeros_like(y)
    y[0, 0], noise[0, 0] = y[0, 0] + 1, 1.0
    model = gk.fit(X, y, dy, noise=noise)
    assert model.predict(X[0])[0, 0] == pytest.approx(wavy(X[0]).item(), abs=0.1)
    close(model.predict(X)[:, 1], y[:, 1], 1e-4)
    x = Xq[:1]
    grown = model.condition_on_observations(x, model.predict(x) + 1, noise=1e6)
    close(grown.predict(x), model.predict(x), 1e-3)


@pytest.mark.parametrize("options", [{"solver": "patches"}, {"inducing_points": 9}])
def test_a_solver_that_cannot_says_so(options):
    with pytest.raises(ValueError, match="known noise needs an exact solver"):
        gk.fit(*data(), noise=0.1, **options)


def test_bad_variances_are_named():
    X, y, dy = data()
    for options, message in (
        ({"noise": -1}, "^noise"),
        ({"noise": [1, 2]}, "^noise has shape"),
        ({"gradient_noise": torch.nan}, "^gradient_noise"),
    ):
        with pytest.raises(ValueError, match=message):
            gk.fit(X, y, dy, **options)
    with pytest.raises(ValueError, match="gradient_noise is given, but dy is not"):
        gk.fit(X, y, gradient_noise=1.0)


def test_the_regressor_takes_them():
    arrays, noises = unequal()
    regressor = GEKRegressor().fit(*(array.numpy() for array in arrays), **noises)
    assert error(regressor.model_) < 0.25 * error(untold())
