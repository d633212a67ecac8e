import warnings

import pytest
import torch

import torch_gekpls as gk
from tests.helpers import MODELS, close, data, uniform, wavy, with_gradient
from torch_gekpls.data.warping import Warp
from torch_gekpls.models.surrogate import current
from torch_gekpls.problems import get_problem, nrmse


def trial(name, d, n, seed=0):
    problem = get_problem(name, d)
    X, Xq = problem.sample(n, seed), problem.sample(400, 77, "random")
    return (X, *problem.value_and_gradient(X)), Xq, problem(Xq)


@pytest.mark.parametrize(
    ("name", "d", "n", "choice"),
    [
        ("ridge", 20, 40, "axes=rotated"),
        ("P1", None, 10, "warp=log"),
        ("y2", 30, 12, "trend=quadratic"),
        ("P6", None, 20, "noise_std=0,"),
    ],
)
def test_fit_finds_the_structure_and_beats_gekpls(name, d, n, choice):
    arrays, Xq, actual = trial(name, d, n)
    model = gk.fit(*arrays)
    assert choice in repr(model)
    assert nrmse(model.predict(Xq), actual) < 0.5 * nrmse(
        gk.GEKPLS(*arrays).fit().predict(Xq), actual
    )
    close(model.predict(arrays[0]), arrays[1], 1e-4)
    close(model.predict_gradient(arrays[0]), arrays[2], 1e-3)
    close(model.predict_gradient(Xq), with_gradient(model.predict, Xq)[2], 1e-6)
    close(model(Xq[:5]).covariance_matrix.diag(), model.predict_variance(Xq[:5]), 1e-3)


def test_inexact_gradients_are_weighed_down():
    (X, y, dy), Xq = data(40), uniform(300, 3, seed=1)
    noisy = dy + 0.5 * torch.special.ndtri(uniform(40, 3, seed=2))
    model = gk.fit(X, y, noisy)
    assert nrmse(model.predict(Xq), wavy(Xq)) < 0.3 * nrmse(
        gk.DirectGEK(X, y, noisy).fit().predict(Xq), wavy(Xq)
    )
    assert "relative_gradient_noise=0.2" in repr(model)


def test_intervals_cover_held_out_points():
    problem = get_problem("P5")
    X, Xq = problem.sample(40, range(4)), problem.sample(500, 77, "random")
    model = gk.fit(X, *problem.value_and_gradient(X))
    inside = (model.predict(Xq) - problem(Xq)).abs() < 1.96 * model.predict_variance(Xq).sqrt()
    assert 0.88 < inside.double().mean() < 0.99


def test_trials_that_choose_differently_are_the_same_as_alone(device):
    X, Xq = uniform(14, 3, device=device), uniform(9, 3, seed=1, device=device)
    functions = [
        wavy,
        lambda x: 1 / (0.2 + x).prod(-1),
        lambda x: x.square().sum(-1) + x[:, 0] ** 3,
        lambda x: (3 * x.sum(-1)).sin(),
    ]
    trials = [with_gradient(function, X) for function in functions]
    batch = gk.fit(*map(torch.stack, zip(*trials, strict=True)))
    assert "warp=none|log" in repr(batch)
    assert "axes=inputs|rotated" in repr(batch)
    for index, arrays in enumerate(trials):
        close(batch.predict(Xq)[index], gk.fit(*arrays).predict(Xq), 1e-3)


@pytest.mark.parametrize("tilt", [2.0, -0.5])
def test_warp_inverts_and_has_its_slope_everywhere(tilt):
    runs, values = uniform(1, 9) - 0.5, 20 * uniform(1, 200, seed=1) - 10
    warp = Warp.tilted(runs, runs.new_tensor([tilt]), runs.new_tensor([3.0]))
    _, warped, slope = with_gradient(warp.forward, values)
    close(warp.slope(values), slope)
    close(warp.inverse(warped)[0], values)
    close(warp.inverse(warped)[1], 1 / slope)
    close(-warp.slope(torch.stack(runs.aminmax())[None]).log().diff(), [[tilt]])


@pytest.mark.parametrize("name", MODELS)
def test_leave_one_out_equals_solving_without_each_run(name):
    X, y, dy = data(9)
    options = {"trend": "linear", "kernel": "matern52", "noise": 1e-3}
    model = MODELS[name](X, y, dy, **options).fit()
    held_out = model.leave_one_out()
    for row in (0, 4):
        rest = torch.arange(9) != row
        without = MODELS[name](X[rest], y[rest], dy[rest], **options)
        without.load_state_dict(model.state_dict())
        close(held_out.mean[row], without.predict(X[row])[0], 1e-6)
        close(held_out.variance[row], without.predict_variance(X[row])[0], 1e-5)


def test_calibration_undoes_a_wrong_process_variance():
    model, Xq = gk.GEKPLS(*data(25)).fit().calibrate(), uniform(9, 3, seed=1)
    calibrated = model.predict_variance(Xq)
    model.covar_module.raw_outputscale.data -= 3
    assert (model.predict_variance(Xq) < calibrated / 10).all()
    close(model.calibrate().predict_variance(Xq), calibrated)


@pytest.mark.parametrize(
    ("option", "candidates"),
    [
        ("extra_points", [1, 2, 3, 5, 8]),
        ("n_components", [1, 2, 3, 4]),
        ("step", [1e-6, 1e-4, 1e-2, 1e-1]),
    ],
)
def test_auto_options_take_each_trials_best_candidate(option, candidates):
    problem = get_problem("P4")
    X = problem.sample(10, range(3))
    arrays = X, *problem.value_and_gradient(X)

    def score(value):
        return gk.GEKPLS(*arrays, **{option: value}).fit().leave_one_out().error.square().mean(-1)

    best = torch.stack([score(value) for value in candidates]).amin(0)
    close(score("auto") / best, torch.ones(3), 0.05)


@pytest.mark.parametrize("model", [gk.KPLS, gk.KPLSK])
def test_value_models_choose_their_components(model):
    (X, y, _), Xq = data(40), uniform(50, 3, seed=1)
    assert nrmse(model(X, y, n_components="auto").fit().predict(Xq), wavy(Xq)) < 0.1


@pytest.mark.parametrize("name", ["y1", "P4", "P6"])
def test_contradicting_gradients_are_reported_with_their_factor(name):
    (X, y, dy), _, _ = trial(name, 10 if name == "y1" else None, 30)
    with pytest.warns(UserWarning, match=r"change -(1|0\.9).*wrong sign"):
        gk.GEKPLS(X, y, -dy)
    with pytest.warns(UserWarning, match="normalised inputs"):
        gk.GEKPLS(X, y, dy * (X.amax(0) - X.amin(0)))
    with pytest.warns(UserWarning, match=r"factor of (3|2\.9)"):
        gk.GEKPLS(X, y, 3 * dy)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for factor in (0.9, 1.0, 1.1):
            gk.GEKPLS(X, y, factor * dy)


def test_importance_is_the_share_of_the_squared_gradient():
    X, y, dy = data(20)
    energy = dy.square().mean(0)
    close(
        gk.fit(X * 7, y, dy / 7, bounds=[[0] * 3, [7] * 3]).importance(),
        energy / energy.sum(),
        1e-4,
    )


def power_law(x):
    a, b, c = x.unbind(-1)
    return a**1.5 * b**-0.7 / (c + 0.2 * a).sqrt()


@pytest.mark.parametrize("sloped", [True, False])
def test_a_power_law_over_a_narrow_range_needs_no_logarithms_by_hand(sloped):
    X, Xq = 1 + 4 * uniform(20, 3), 1 + 4 * uniform(300, 3, seed=1)
    _, y, dy = with_gradient(power_law, X)
    model = gk.fit(X, y, dy if sloped else None)
    by_hand = gk.fit(X.log(), y.log(), dy * X / y[:, None] if sloped else None)
    assert "warp=log" in repr(model)
    errors = [
        nrmse(mean, power_law(Xq)) for mean in (model.predict(Xq), by_hand.predict(Xq.log()).exp())
    ]
    assert errors[0] < max(2 * errors[1], 1e-4)


def test_noisy_gradients_do_not_hide_a_power_law_and_their_loss_is_reported():
    (X, y, dy), Xq, truth = trial("P6", None, 50)
    noisy = dy * (1 + 0.2 * torch.special.ndtri(uniform(*dy.shape, seed=2)))
    with pytest.warns(UserWarning, match="dy contradicts y.*ignored"):
        model = gk.fit(X, y, noisy)
    assert nrmse(model.predict(Xq), truth) < 1.15 * nrmse(gk.fit(X, y).predict(Xq), truth)


def test_intervals_allow_for_the_round_off_of_an_exact_trend():
    (X, y, dy), Xq, truth = trial("y1", 5, 12)
    model = gk.fit(X, y, dy)
    deviation = model.predict_variance(Xq).sqrt()
    assert ((model.predict(Xq) - truth).abs() < 1.96 * deviation).double().mean() > 0.95
    assert deviation.max() < 1e-9 * truth.std()


def test_round_off_across_a_ridge_is_not_interpolated():
    """In logarithms P8 varies along three directions, and some test points lie beyond the runs."""
    problem = get_problem("P8")
    X, Xq = problem.sample(75, 11), problem.sample(2000, 1, "random")
    model = gk.fit(X, *problem.value_and_gradient(X), problem.bounds)
    solver = current(model).solver
    assert solver.regression.residuals.square().mean() < 10 * solver.process.variance
    assert nrmse(model.predict(Xq), problem(Xq)) < 1e-3
