"""Derivatives and outputs that some runs lack."""

from dataclasses import replace
from functools import cache

import pytest
import torch

import torch_gekpls as gk
from experiments.benchmarks.rules.table import RULES
from tests.helpers import DISTINCT, FITTED, close, two_outputs, uniform, with_gradient
from torch_gekpls.data.scaling import Scaling
from torch_gekpls.models.surrogate import current
from torch_gekpls.problems import nrmse

pytestmark = pytest.mark.filterwarnings("ignore")
Xq = uniform(400, 18, seed=1)


def slanted(x):
    """It varies along two directions, so it needs rotated axes. The first input matters little."""
    weights = uniform(18, 2, seed=7) - 0.5
    weights[0] *= 0.2
    a, b = (x @ weights).unbind(-1)
    return (2 * a).sin() + a * b + (a - b).tanh()


@cache
def unrotated_error():
    model = gk.DirectGEK(*with_gradient(slanted, uniform(40, 18))).fit()
    return nrmse(model.predict(Xq), slanted(Xq))


def error(X, y, dy, **options):
    model = gk.fit(X, y, dy, network=False, **options)
    assert "axes=rotated" in repr(model)
    return nrmse(model.predict(Xq), slanted(Xq))


@pytest.mark.parametrize(
    "options", [{}, {"solver": "matrix-free"}, {"solver": "patches"}, {"inducing_points": 80}]
)
def test_gaps_do_not_cost_the_rotation(options):
    X, y, dy = with_gradient(slanted, uniform(40, 18))
    entry, column = dy.clone(), dy.clone()
    entry[3, 5] = column[:, 0] = torch.nan
    assert error(X, y, entry, **options) < 2 * error(X, y, dy, **options) + 1e-3
    assert error(X, y, column, **options) < 0.5 * unrotated_error()


@pytest.mark.parametrize("options", [{}, {"solver": "matrix-free"}, {"solver": "patches"}])
def test_inputs_without_derivatives_act_as_shifts_of_the_others(options, tmp_path):
    X, y, dy = with_gradient(slanted, uniform(40, 18))
    holed = dy.clone()
    holed[:, 4] = holed[::2, 7] = torch.nan
    with RULES["a shear by inputs with gaps"].off():
        unsheared = nrmse(gk.fit(X, y, holed, network=False, **options).predict(Xq), slanted(Xq))
    model = gk.fit(X, y, holed, network=False, **options)
    assert nrmse(model.predict(Xq), slanted(Xq)) < 0.7 * unsheared

    x = Xq[:5].clone().requires_grad_()
    (slopes,) = torch.autograd.grad(model.as_module()(x).sum(), x)
    close(model.predict_gradient(x.detach()), slopes, 1e-6)
    close(model.predict_gradient(X)[1::2, 8:], dy[1::2, 8:], 0.1)
    model.save(tmp_path / "model")
    close(gk.load(tmp_path / "model").predict(Xq), model.predict(Xq), 1e-6)


def test_sheared_gradients_follow_the_chain_rule():
    X, y, dy = with_gradient(slanted, uniform(10, 18))
    runs = current(gk.DirectGEK(X, y, dy)).runs
    shear = torch.eye(18, dtype=X.dtype)
    shear[3] += 3 * uniform(18).index_fill(0, torch.tensor(3), 0.0)
    scaling = replace(Scaling.of(runs), rotation=shear[None])

    assert scaling.rotates.all()  # or else `as_module` would leave the shear out

    def in_new_axes(u):
        x = u @ shear.inverse() * scaling.width[0] + scaling.centre[0]
        return scaling.values(slanted(x)[None])[0]

    expected = with_gradient(in_new_axes, scaling.inputs(runs.X)[0])[2]
    close(scaling.gradients(runs)[0], expected)
    holed = replace(runs, dy=runs.dy.index_fill(2, torch.tensor(3), torch.nan))
    assert scaling.gradients(holed)[0].isnan().any(0).tolist() == [j == 3 for j in range(18)]


def test_an_input_without_derivatives_keeps_its_axis_and_the_others_are_met():
    X, y, dy = with_gradient(slanted, uniform(40, 18))
    model = gk.fit(X, y, dy.index_fill(1, torch.tensor(0), torch.nan))
    close(model.predict_gradient(X)[:, 1:], dy[:, 1:], 0.05)


def test_zeros_for_an_input_of_two_levels_do_not_discredit_the_other_derivatives():
    def function(x):
        return (1 + 0.5 * x[:, 0]) * (x[:, 1:] - 0.3).square().sum(-1).sqrt()

    X, Q = (torch.cat([x[:, :1].round(), x[:, 1:]], 1) for x in (uniform(30, 8), Xq[:, :8]))
    _, y, dy = with_gradient(function, X)
    zero, blank = (
        nrmse(gk.fit(X, y, dy.index_fill(1, torch.tensor(0), fill)).predict(Q), function(Q))
        for fill in (0.0, torch.nan)
    )
    assert zero < 1.5 * blank


@pytest.mark.parametrize("name", DISTINCT)
def test_an_unknown_output_leaves_the_others_of_its_run(name):
    X, y, dy = two_outputs(40)
    holed, x = y.clone(), Xq[:50, :3]
    holed[4, 1] = torch.nan
    model, whole = FITTED[name](X, holed, dy), FITTED[name](X, y, dy)
    close(model.predict(x)[:, 0], whole.predict(x)[:, 0], 0.02)
    truth = 100 * torch.cos(3 * x).prod(-1)
    assert nrmse(model.predict(x)[:, 1], truth) < 2 * nrmse(whole.predict(x)[:, 1], truth) + 0.02


def test_a_field_takes_unknown_outputs_and_follows_its_warps_far():
    def field(x):
        rates = 1 + 12 * x[..., :1] + 3 * x[..., 1:2]
        return (1 + x[..., 2:]) * (-rates * torch.linspace(0, 1, 30, dtype=x.dtype)).exp()

    X, x = uniform(25, 3), Xq[:, :3]
    y, dy = field(X), torch.func.vmap(torch.func.jacrev(field))(X)
    y[2, 20:] = y[7, 3] = torch.nan
    model = gk.fit(X, y, dy)
    errors = (model.predict(x) - field(x)).square().mean(0).sqrt() / field(x).std(0)
    worst = int(errors.argmax())
    known = y[:, worst].isfinite()
    alone = gk.fit(X[known], y[known, worst], dy[known, worst]).predict(x)
    assert errors[worst] < 3 * nrmse(alone, field(x)[:, worst]) + 0.02
    assert errors[:20].max() < 0.01
    close(model.predict(X)[2, :20], y[2, :20], 1e-3)


def test_a_run_or_an_output_without_any_value_is_refused():
    X, y, dy = two_outputs()
    with pytest.raises(ValueError, match=r"y .*row 3"):
        gk.fit(X, y.index_fill(0, torch.tensor(3), torch.nan), dy)
    with pytest.raises(ValueError, match="y is NaN in every run"):
        gk.fit(X, y.index_fill(1, torch.tensor(1), torch.nan), dy)
