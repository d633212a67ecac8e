"""Gradients that disagree with the values."""

from copy import deepcopy
from functools import cache

import pandas as pd
import pytest
import torch

import torch_gekpls as gk
from tests.helpers import (
    close,
    correlation,
    data,
    fit_and_warnings,
    uniform,
    universal_kriging,
    wavy,
    with_gradient,
)
from torch_gekpls.botorch import as_botorch
from torch_gekpls.fitting.automatic.gradients.gains import input_integrals
from torch_gekpls.models.surrogate import current
from torch_gekpls.problems import get_problem, nrmse
from torch_gekpls.solvers.inducing.solver import InducingSolver, weighted_sums

Xq = uniform(400, 3, seed=1)
WIDTHS = torch.tensor([20.0, 0.1, 3.0], dtype=torch.float64)


def drift(X):
    return 0.3 * (2 * X[..., 0] + X[..., 1]).sin() + 0.2 * X[..., 2] ** 2


def drifting(n):
    X, y, dy = data(n)
    return X, y, dy + with_gradient(drift, X)[2]


@cache
def of_values_alone():
    """The predictions of a model of `data(30)` without its gradients."""
    return gk.fit(*data(30)[:2]).predict(Xq)


@cache
def in_unit_box(solver, n):
    return gk.fit(*data(n), [[0] * 3, [1] * 3], solver=solver)


@cache
def error_alone_in_widths():
    X, y, _ = data(30)
    model = gk.fit(X * WIDTHS, y, None, [[0] * 3, WIDTHS.tolist()])
    return nrmse(model.predict(Xq * WIDTHS), wavy(Xq))


def with_discrepancy(solver="dense", n=10):
    """A model whose every hyperparameter is set by hand."""
    X, y, dy = data(n)
    model = deepcopy(in_unit_box(solver, n))
    model.scaling.rotation.copy_(torch.eye(3))
    model.scaling.warp[:] = torch.tensor([1e-30, -1e10, 1e10], dtype=torch.float64)
    for buffer in (model.mean_module.levels, model.likelihood.learned):
        buffer.zero_()
    model.covar_module.base_kernel.matern.fill_(False)
    model.covar_module.base_kernel.theta = 2.0
    model.discrepancy.variance.fill_(0.3)
    model.discrepancy.precision[:] = torch.tensor([1.0, 3.0, 6.0])
    model.lens.gains[:] = torch.tensor([-2.0, 0.0, 1.0])
    return model, (X, y, dy)


@pytest.mark.parametrize("solver", ["dense", "matrix-free"])
def test_posterior_matches_the_joint_gaussian_written_out(solver):
    (model, (X, y, dy)), x = with_discrepancy(solver), Xq[:6]
    kernel, eta = model.covar_module.base_kernel, X.new_tensor([0.5, 1.5, 3.0])
    rows = kernel.rows(X)
    kept = rows[:, 3] != 2
    rows, queries = rows[kept], kernel.rows(x, False)
    targets = torch.cat([y[:, None], dy * X.new_tensor([-2, 0, 1])], 1).flatten()[kept]

    def joint(a, b):
        values = (a[:, 3] == 0)[:, None] & (b[:, 3] == 0)
        delta = 0.3 * correlation(a[:, :3], b[:, :3], eta, "matern52") * values
        return kernel(a, b).to_dense().detach() + delta

    F, basis = (rows[:, 3:] == 0).double(), torch.ones_like(x[:, :1])
    mean, covariance = universal_kriging(
        joint(rows, rows), F, targets, joint(rows, queries), basis, joint(queries, queries)
    )
    unit = model.covar_module.outputscale.detach() * model.calibration * y.var(correction=0)
    close(model.predict(x), mean, 1e-7)
    close(model.predict_gradient(x), with_gradient(model.predict, x)[2])
    close(model.predict_variance(x), model(x).covariance_matrix.diag(), 1e-6)
    if solver == "dense":
        close(model(x).covariance_matrix, unit * covariance, 1e-7)
    else:
        assert torch.linalg.eigvalsh(model(x).covariance_matrix / unit - covariance).min() > -1e-9
        assert (model.predict_variance(x) / unit / covariance.diag()).median() < 2


def test_inducing_points_at_the_values_give_the_exact_model_with_a_discrepancy():
    model = with_discrepancy(n=25)[0]
    model.lens.gains.zero_()
    model.likelihood.learned[0] = True
    model.likelihood.raw_noise.data[0] = -5
    exact, observations = current(model).solver, current(model).observations
    points, x = observations.sites.points, Xq[None, None, :9] - 0.5
    sums = weighted_sums(observations, points, exact.process)
    solver = InducingSolver(observations, exact.process, points, sums)
    close(solver.mean.values(x[0]), exact.mean.values(x[0]), 1e-5)
    close(solver.covariance(x), exact.covariance(x), 1e-4)


@pytest.mark.parametrize("solver", ["dense", "matrix-free"])
def test_added_runs_and_left_out_runs_see_the_gains_and_the_discrepancy(solver):
    model, (X, y, dy) = with_discrepancy(solver)
    new = data(3, seed=5)
    grown = model.condition_on_observations(*new)
    whole = gk.fit(*map(torch.cat, zip((X, y, dy), new, strict=True)), solver=solver)
    whole.load_state_dict(model.state_dict())
    close(grown.predict(Xq), whole.predict(Xq), 1e-6)
    close(as_botorch(grown).posterior(Xq[:5]).variance[:, 0], whole.predict_variance(Xq[:5]), 1e-4)
    rest = gk.fit(X[1:], y[1:], dy[1:], solver=solver)
    rest.load_state_dict(model.state_dict())
    close(model.leave_one_out().mean[0], rest.predict(X[0])[0], 1e-6)


def test_input_integrals_are_exact_for_a_quadratic():
    X, y, dy = with_gradient(lambda x: x[:, 0] * x[:, 1] + 3 * x[:, 2] ** 2, uniform(20, 3))
    parts = input_integrals(X, dy)
    close(parts.sum(1) - parts.sum(1).mean(), y - y.mean(), 1e-6)
    close(parts[:, 2] - parts[:, 2].mean(), 3 * (X[:, 2] ** 2 - (X[:, 2] ** 2).mean()), 1e-6)


@pytest.mark.parametrize(
    ("factors", "message", "worth"),
    [
        ([1, 1, 1], "^$", 0.05),
        ([0.85] * 3, "^$", 0.05),
        ([-1] * 3, "x, y, z seem to have the wrong sign", 0.05),
        ([57] * 3, "x, y, z seem to be off by a factor of 5[67]", 0.1),
        ([1, -1, 1], "derivative of y seems to have the wrong sign. That", 0.05),
        ([1, 1, 0], "derivatives of z do not match .* detached graph", 0.5),
        (WIDTHS.tolist(), "normalised inputs", 0.3),
        ((WIDTHS / 2).tolist(), "normalised inputs", 0.3),
        ([0] * 3, "values alone .* x, y, z were ignored", 1.001),
    ],
)
def test_wrong_factors_are_mended_and_named(factors, message, worth):
    X, y, dy = data(30)
    frame, box = pd.DataFrame((X * WIDTHS).numpy(), columns=list("xyz")), [[0] * 3, WIDTHS.tolist()]
    model, said = fit_and_warnings(frame, y, dy / WIDTHS * X.new_tensor(factors), box)
    assert pd.Series([said]).str.contains(message)[0], said
    assert nrmse(model.predict(Xq * WIDTHS), wavy(Xq)) < worth * error_alone_in_widths()


@pytest.mark.parametrize("options", [{}, {"solver": "matrix-free"}, {"inducing_points": 80}])
def test_a_drifting_bias_is_learned_by_every_solver(options, tmp_path):
    X, y, dy = drifting(30)
    model, said = fit_and_warnings(X, y, dy, **options)
    assert said == ""
    assert model.discrepancy.variance > 0
    assert 0.7 < model.gradient_trust < 0.95
    assert f"gradient_trust={model.gradient_trust:.3g}" in repr(model)
    assert nrmse(model.predict(Xq), wavy(Xq)) < 0.4 * nrmse(of_values_alone(), wavy(Xq))
    true = with_gradient(wavy, X)[2]
    assert (model.predict_gradient(X) - true).norm() < 0.3 * (dy - true).norm()
    model.save(tmp_path / "model")
    close(gk.load(tmp_path / "model").predict_variance(Xq), model.predict_variance(Xq))
    grown = model.condition_on_observations(*(array[30:] for array in drifting(33))).fit()
    assert nrmse(grown.predict(Xq), wavy(Xq)) < 0.5 * nrmse(of_values_alone(), wavy(Xq))


@pytest.mark.parametrize("options", [{}, {"solver": "matrix-free"}])
def test_useless_gradients_give_the_model_of_the_values(options):
    X, y, _ = data(30)
    model, said = fit_and_warnings(X, y, 6 * uniform(30, 3, seed=4) - 3, **options)
    assert "values alone predict as well" in said
    assert "gradient_trust=0, ignored_derivatives=[0, 1, 2]" in repr(model)
    close(model.predict(Xq), of_values_alone(), 1e-6)
    grown = model.condition_on_observations(*data(2, seed=3))
    close(grown.fit().predict(X), y, 1e-4)


def test_a_jump_that_gradients_cannot_see_is_fitted():
    def stepped(x):
        return (x[:, 0] > 0.5) + 0.3 * x[:, 1]

    X, y, dy = with_gradient(stepped, uniform(40, 2))
    (model, said), x = fit_and_warnings(X, y, dy), Xq[:, :2]
    assert "jumps" in said
    assert nrmse(model.predict(x), stepped(x)) < 1.15 * nrmse(gk.fit(X, y).predict(x), stepped(x))


def test_noisy_values_do_not_cost_sound_gradients_their_place():
    X, y, dy = data(60)
    draws = torch.special.ndtri(uniform(60, 4, seed=2))
    model, said = fit_and_warnings(X, y + 0.2 * draws[:, 0], dy + 0.2 * draws[:, 1:])
    assert said == ""
    assert (model.predict(Xq) - wavy(Xq)).std() < 0.05


@pytest.mark.parametrize(("name", "n"), [("P1", 5), ("P3", 10), ("P5", 8), ("P5", 24), ("P6", 10)])
def test_exact_gradients_raise_no_alarm(name, n):
    problem = get_problem(name)
    X = problem.sample(n, range(20, 24))
    model, said = fit_and_warnings(X, *problem.value_and_gradient(X))
    assert "dy contradicts" not in said
    assert model.lens.gains.all()


def test_each_output_is_weighed_by_itself(device):
    (X, y, dy), x = (array.to(device) for array in drifting(24)), Xq.to(device)
    slopes = [with_gradient(wavy, X)[2], dy, 0 * dy]
    model, said = fit_and_warnings(X, torch.stack([y] * 3, 1), torch.stack(slopes, 1))
    assert said.startswith("dy contradicts y for y3:")
    for output, slope in enumerate(slopes):
        close(model.predict(x)[:, output], fit_and_warnings(X, y, slope)[0].predict(x), 1e-3)


def test_weighing_makes_no_tensor_without_the_inputs_device():
    X, y, dy = drifting(24)
    X[:, 0] = (9 * X[:, 0]).exp()
    dy[:, 0] /= 9 * X[:, 0]
    arrays = X, y, -dy
    expected = fit_and_warnings(*arrays)[0]
    with torch.device("meta"):
        model = fit_and_warnings(*arrays)[0]
        assert torch.equal(model.predict(arrays[0]), expected.predict(arrays[0]))
    assert model.lens.log_floors.any()
    assert model.discrepancy.variance > 0


@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_sign_in_a_clustered_design_is_not_taken_for_noise(seed):
    X = torch.cat([uniform(14, 1, seed=seed), 0.4 + 1e-3 * uniform(20, 1, seed=9)])
    X, y, dy = with_gradient(wavy, X)
    assert nrmse(fit_and_warnings(X, y, -dy)[0].predict(Xq[:, :1]), wavy(Xq[:, :1])) < 1e-3


def test_length_scales_at_their_limit_leave_the_weighing_finite():
    U, y, dy = with_gradient(lambda x: (3 * wavy(x)).exp(), uniform(2, 25, 3, seed=1062))
    X = torch.cat([(12 * U[..., :1]).exp(), U[..., 1:]], -1)
    dy = (1e6 * dy).masked_fill(uniform(2, 25, 3, seed=1) < 0.3, torch.nan)
    assert fit_and_warnings(X[0], y[0], dy[0])[0].predict_variance(X[1]).isfinite().all()


def test_a_large_discrepancy_is_reported_though_the_gradients_are_met():
    X, y, dy = data(40)
    model, message = fit_and_warnings(X, y + 2 * y.std() * X[:, 1].square() * X[:, 0].cos(), dy)
    assert model.discrepancy.variance > 0
    assert "dy contradicts y" in message and "adjoint is biased" in message


def test_the_error_of_an_iterated_integral_is_no_discrepancy(monkeypatch):
    """A few of the runs' gradients integrate poorly, though all are exact."""
    monkeypatch.setattr("torch_gekpls.fitting.automatic.gradients.weighing.QUICK_ROWS", 0)
    monkeypatch.setattr("torch_gekpls.fitting.automatic.gradients.conditional.WEIGHED_VALUES", 30)
    problem = get_problem("peak", 6)
    X, queries = problem.sample(120), problem.sample(500, 1, "random")
    free, dense = (
        gk.fit(X, *problem.value_and_gradient(X), solver=name) for name in ("matrix-free", "dense")
    )
    assert free.discrepancy.variance == 0
    errors = [nrmse(model.predict(queries), problem(queries)) for model in (free, dense)]
    assert errors[0] < 1.5 * errors[1]
