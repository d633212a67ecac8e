"""`gk.fit` on many outputs."""

from dataclasses import replace
from functools import cache

import pandas as pd
import pytest
import torch

import torch_gekpls as gk
from tests.helpers import close, uniform, with_gradient
from torch_gekpls.botorch import as_botorch
from torch_gekpls.cli import main
from torch_gekpls.design import next_runs
from torch_gekpls.fitting.automatic import field as leading
from torch_gekpls.fitting.automatic.fitter import Automatic
from torch_gekpls.models.surrogate import current
from torch_gekpls.plots import plot_field
from torch_gekpls.problems import nrmse
from torch_gekpls.solvers.dense import DenseSolver

Xq, PLACES = uniform(200, 3, seed=1), torch.linspace(0, 1, 38, dtype=torch.float64)


def field(x):
    """A curve in very different units, a constant, and an output that has nothing of them."""
    a, b, c = x[..., None].unbind(-2)
    curve = (1 + a * c) * (2 * PLACES + 2 * b + a).sin() * 10 ** (6 * (40 * PLACES).sin())
    return torch.cat([curve, 0 * a + 3, (7 * c * (1 - b)).cos()], -1)


def runs(n=24, seed=0):
    X = uniform(n, 3, seed=seed)
    return X, field(X), torch.vmap(torch.func.jacfwd(field))(X)


@cache
def fitted():
    return gk.fit(*runs())


def errors(model):
    return nrmse(model.predict(Xq).T, field(Xq).T)


def test_it_is_as_good_as_separate_fits_with_few_factors_and_its_intervals_cover():
    (X, y, dy), model, some = runs(), fitted(), [3, 20, 33, 39]
    each = torch.stack([gk.fit(X, y[:, j], dy[:, j]).predict(Xq) for j in some])
    alone = nrmse(each, field(Xq).T[some])
    assert errors(model)[some[:3]].mean() < 1.25 * alone[:3].mean()
    assert errors(model)[39].item() == pytest.approx(alone[3].item(), rel=0.01)
    assert int(repr(model).split("factors=")[1].split(",")[0]) <= 9
    inside = (model.predict(Xq) - field(Xq)) ** 2 <= 3.84 * model.predict_variance(Xq)
    assert 0.88 < inside.double().mean() < 0.999
    assert (model.predict(Xq)[:, 38] == 3).all()


def test_shared_factors_give_what_a_factor_for_each_output_does():
    # At the fitted length scales the matrices are nearly singular, and the rows' order shows.
    state = current(fitted())
    shorter = replace(state.fit.parameters, theta=state.fit.parameters.theta + 5)
    state = state.changed(parameters=shorter)
    plain, x = (
        DenseSolver.solve(state.observations, state.fit.process()),
        state.fit.inputs(Xq[None, :9].expand(40, -1, -1)),
    )
    close(state.solver.mean.values(x), plain.mean.values(x))
    close(state.solver.mean.gradients(x), plain.mean.gradients(x))
    close(state.solver.variance(x), plain.variance(x))
    close(state.solver.covariance(x[:, None]), plain.covariance(x[:, None]))
    for ours, theirs in zip(state.solver.held_out(0), plain.held_out(0), strict=True):
        close(ours, theirs, 1e-3)


def test_every_form_agrees_and_an_edit_is_one_outputs_own(tmp_path):
    model, x = fitted(), Xq[:5]
    unit, mean = field(Xq).std(0) + 1e-12, model.predict(x)
    model.save(tmp_path / "model")
    with torch.device("meta"):
        loaded = gk.load(tmp_path / "model")
        close(loaded.predict_variance(x) / unit**2, model.predict_variance(x) / unit**2)
    for form in (loaded.predict, model.as_module(), lambda x: as_botorch(model).posterior(x).mean):
        assert ((form(x) - mean) / unit).abs().max() < 1e-6
    slopes = with_gradient(lambda x: model.predict(x)[:, 7], x)[2]
    close(model.predict_gradient(x)[:, 7], slopes, 1e-6)
    loaded.covar_module.base_kernel.raw_theta.data[7] += 2
    assert (((loaded.predict(x) - mean) / unit).abs().amax(0) > 1e-6).nonzero().tolist() == [[7]]
    new = next_runs(model, 3)
    added = model.condition_on_observations(new, field(new))
    assert ((added.predict(new) - field(new)) / unit).abs().max() < 1e-3


def test_failures_are_told_from_features_and_gaps_are_each_outputs_own():
    X, y, dy = runs()
    y[4], dy[9], dy[2, 5, 1], y[11, 17] = 1e30, 1e9 * dy[9], torch.nan, -1e30
    with pytest.warns(UserWarning) as said:
        model = gk.fit(X, y, dy)
    assert "in row 4" in str(said[0].message)
    assert any("For y18, y is absurd" in str(one.message) for one in said)
    assert errors(model)[:38].max() < 0.02


def test_outputs_with_nothing_in_common_are_each_fitted_alone(monkeypatch):
    for module in ("runs", "outliers"):
        monkeypatch.setattr(f"torch_gekpls.data.{module}.MOST_SEPARATE_OUTPUTS", 3)
    for name, count in (("LEAST_LEADERS", 2), ("USUAL_LEADERS", 2), ("MOST_FOLLOWED", 3)):
        monkeypatch.setattr(leading, name, count)
    X, rates = uniform(2, 14, 2), 5 * uniform(2, 4, seed=5) - 2.5
    y, dy = (X @ rates).sin(), (X @ rates).cos()[..., None] * rates.T
    model, x = gk.fit(X, y, dy), uniform(50, 2, seed=1)
    assert "FieldGEK" in repr(model)
    assert (model.predict(x) - (x @ rates).sin()).abs().max() < 1e-3


def test_the_command_reports_in_a_few_lines_and_plots_the_band(tmp_path, capsys):
    X, y, dy = runs(16)
    names = [
        *"abc",
        *(f"p{j}" for j in range(14)),
        *(f"dp{j}/d{x}" for j in range(14) for x in "abc"),
    ]
    table = torch.column_stack([X, y[:, :14], dy[:, :14].flatten(1)]).numpy()
    pd.DataFrame(table, columns=names).to_csv(tmp_path / "runs.csv", index=False)
    flags = [
        "--inputs",
        "1-3",
        "--output",
        "p*",
        "--gradients",
        "dp*",
        "--plot",
        tmp_path / "a.png",
    ]
    assert main(["fit", *map(str, [tmp_path / "runs.csv", *flags])]) == 0
    said = capsys.readouterr().out
    assert len(said.splitlines()) <= 12
    assert "error of 14 outputs" in said
    (ax,) = plot_field(fitted(), Xq[0], field(Xq[0])).axes
    close(torch.tensor(ax.lines[0].get_ydata()), fitted().predict(Xq[0])[0])
    top = fitted().predict(Xq[0]) + 1.96 * fitted().predict_variance(Xq[0], True).sqrt()
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top.max().item())


def test_many_outputs_that_are_fitted_alone_are_screened_alone(monkeypatch):
    monkeypatch.setattr(Automatic, "fit", lambda self, state, effort: state)
    X, y, _ = runs()
    y[11, 7] = 1e30
    with pytest.warns(UserWarning, match="in row 11 for y8"):
        model = gk.fit(X, y[:, :14], network=True)
    assert current(model).runs.y.isnan().nonzero().tolist() == [[7, 11]]


def test_the_trials_of_a_field_get_what_they_would_alone(monkeypatch):
    monkeypatch.setattr(leading, "LEAST_LEADERS", 2)
    X = uniform(2, 20, 2)
    places = torch.linspace(0.5, 2, 14, dtype=X.dtype)
    y = (places * X[..., :1] + X[..., 1:].square()).sin()
    slope = (places * X[..., :1] + X[..., 1:].square()).cos()
    dy = torch.stack([slope * places, slope * 2 * X[..., 1:]], -1)
    x = uniform(30, 2, seed=1)
    together = gk.fit(X, y, dy).predict(x)
    close(together[1], gk.fit(X[1], y[1], dy[1]).predict(x), 1e-4)
