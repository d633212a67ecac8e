"""Models of counts and categories, with each of their hosts."""

import itertools
import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import openmdao.api as om
import pandas as pd
import pytest
import torch
from sklearn.model_selection import cross_val_score

import torch_gekpls as gk
from tests.helpers import close
from torch_gekpls import plots
from torch_gekpls.botorch import as_botorch
from torch_gekpls.cli import main
from torch_gekpls.design import Categorical, Integer, Real, Space, latin_hypercube, next_runs
from torch_gekpls.openmdao import SurrogateComp
from torch_gekpls.optimize import Optimizer, minimize
from torch_gekpls.problems import nrmse
from torch_gekpls.sklearn import GEKRegressor

pytestmark = pytest.mark.filterwarnings("ignore")
FACTORS = {"alu": 1.0, "ti": 1.5, "steel": 2.2}
SPACE = Space(
    {
        "material": Categorical([*FACTORS]),
        "a": (0, 2),
        "ribs": Integer(1, 4),
        "b": Real(1, 30, log=True),
    },
    ["a - 0.5*ribs <= 1"],
)
X, Xq = latin_hypercube(24, SPACE), latin_hypercube(200, SPACE, seed=1)


def simulate(X):
    factor, a, b = X.material.map(FACTORS).to_numpy(float), X.a.to_numpy(), X.b.to_numpy()
    phase = 1.5 * a + 0.2 * X.ribs.to_numpy()
    y = factor * (np.sin(phase) + 0.3 * np.log(b))
    return pd.Series(y, name="y"), np.c_[factor * 1.5 * np.cos(phase), factor * 0.3 / b]


@cache
def fitted():
    return gk.fit(X, *simulate(X), SPACE)


def error(model, designs=Xq):
    return float(nrmse(model.predict(designs), torch.tensor(simulate(designs)[0].to_numpy())))


def test_levels_share_what_they_have_in_common():
    predicted = np.empty(len(Xq))
    for level in FACTORS:
        own, asked = X[X.material == level], (Xq.material == level).to_numpy()
        y, dy = simulate(own)
        alone = gk.fit(own[["a", "b", "ribs"]], y, np.c_[dy, np.nan * y])
        predicted[asked] = alone.predict(Xq[asked])
    apart = float(nrmse(torch.tensor(predicted), torch.tensor(simulate(Xq)[0].to_numpy())))
    assert error(fitted()) < min(apart, 0.05)


def test_gradients_are_of_the_real_inputs_and_importance_of_all():
    model, x = fitted(), Xq[:6]
    for axis, name in enumerate(["a", "b"]):
        ahead, behind = (model.predict(x.assign(**{name: x[name] + h})) for h in (1e-3, -1e-3))
        close(model.predict_gradient(x)[:, axis], (ahead - behind) / 2e-3, 1e-4)
    assert model.predict_gradient(x).shape == (6, 2) and model.input_names == tuple(SPACE.inputs)
    material, a, ribs, _ = model.importance()
    assert a > material > 0.02 and 0 < ribs < a and model.importance().sum() == pytest.approx(1)


def test_a_query_may_take_any_form():
    model, x = fitted(), Xq[:3]
    mean = model.predict(x)
    for same in (x[x.columns[::-1]], x.to_numpy().tolist(), SPACE.encode(x), x.to_dict("list")):
        close(model.predict(same), mean)
    for one in (x.iloc[1], x.iloc[1].to_dict(), x.iloc[1].tolist()):
        close(model.predict(one), mean[1:2], 1e-6)
    close(as_botorch(model).posterior(SPACE.encode(x)).mean[:, 0], mean)
    with pytest.raises(ValueError, match="material=alu"):
        model.predict(torch.ones(3, 4))


def test_an_unseen_level_is_refused_by_name_and_is_run_next():
    with pytest.raises(ValueError, match="material = 'wood'"):
        fitted().predict(Xq.assign(material="wood"))
    some, steel = X[X.material != "steel"], X[X.material == "steel"]
    model = gk.fit(some, *simulate(some), SPACE)
    with pytest.raises(ValueError, match="material=steel, a level that no run"):
        model.predict_variance(Xq)
    assert "steel" in next_runs(model, 2).material.tolist()
    assert error(model.condition_on_observations(steel, *simulate(steel)).fit()) < 0.05


def test_text_needs_no_space():
    model = gk.fit(X, *simulate(X))
    assert model.space.inputs["material"] == Categorical(["alu", "steel", "ti"])
    assert model.space.inputs["ribs"] == Integer(1, 4) and error(model) < 0.05
    with pytest.raises(ValueError, match="leave that column out"):
        gk.fit(X.assign(case=[f"run{i}" for i in X.index]), *simulate(X))


@pytest.mark.parametrize(
    "fit",
    [
        lambda y, dy: gk.Kriging(X, y, bounds=SPACE).fit(),
        lambda y, dy: gk.GEKPLS(X, y, dy, 2, bounds=SPACE, gradient_noise=1e-8 + 0 * dy).fit(),
        lambda y, dy: gk.fit(X, y, dy, SPACE, solver="matrix-free"),
        lambda y, dy: gk.fit(X, y, dy, SPACE, solver="patches"),
        lambda y, dy: gk.fit(X, y, dy, SPACE, inducing_points=60),
        lambda y, dy: gk.fit(X[:9], y[:9], dy[:9], SPACE, low_fidelity=fitted()),
        lambda y, dy: gk.fit(X, y, np.c_[0 * y, dy[:, 0], 0 * y, dy[:, 1]], SPACE, network=True),
    ],
)
def test_every_kind_of_model_keeps_its_space(fit, tmp_path):
    model = fit(*simulate(X))
    assert error(model) < 0.5
    model.save(tmp_path / "model")
    for copy in (gk.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.space == SPACE
        close(copy.predict(Xq), model.predict(Xq), 1e-6)
    assert SPACE.allows(next_runs(model, 2, minimize="y")).all()


def test_a_file_of_format_5_has_its_space():
    assert gk.load(Path(__file__).parents[1] / "saved/format5/space.gk").space == SPACE


def test_a_field_and_trials_take_a_space(monkeypatch):
    monkeypatch.setattr("torch_gekpls.fitting.automatic.field._goes_on", lambda gains, _: not gains)
    y, dy = simulate(X)
    scales = np.arange(1.0, 15)
    field = gk.fit(X, y.to_numpy()[:, None] * scales, dy[:, None] * scales[:, None], SPACE)
    close(field.predict(Xq)[:, 0], fitted().predict(Xq), 0.05)
    assert field.importance().shape == (14, 4) and len(next_runs(field, 2, maximize=13)) == 2
    both = [torch.stack([torch.tensor(np.array(x))] * 2) for x in (SPACE.encode(X), y, dy)]
    close(gk.fit(*both, SPACE).predict(Xq)[1], fitted().predict(Xq), 0.01)


def test_a_rule_that_is_a_function_is_not_lost_silently(tmp_path):
    space = Space(SPACE.inputs, lambda X: X.a < 1)
    with pytest.warns(UserWarning, match="not saved"):
        gk.Kriging(X, simulate(X)[0], bounds=space).fit().save(tmp_path / "model")
    with pytest.warns(UserWarning, match="may break it"):
        next_runs(gk.load(tmp_path / "model"))
    assert (next_runs(gk.load(tmp_path / "model"), 5, bounds=space).a < 1).all()


def test_bad_runs_are_refused():
    y, dy = simulate(X)
    for designs, slopes, bounds, cause in (
        (X.assign(ribs=2.5), dy, SPACE, "whole number"),
        (X.drop(columns="b"), dy, SPACE, "lacks the column 'b'"),
        (X, np.c_[dy, y], SPACE, "each real input"),
        (X, dy, np.eye(2, 4), "must be a Space"),
    ):
        with pytest.raises(ValueError, match=cause):
            gk.fit(designs, y, slopes, bounds)


def test_a_slice_shows_levels_with_a_narrow_band():
    ax = plots.plot_slice(fitted(), "material").axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == [*FACTORS]
    assert np.ptp(ax.get_ylim()) < 2 * np.ptp(simulate(X)[0])
    assert plots.plot_slice(fitted(), "b", through=Xq.iloc[0]).axes[0].get_xscale() == "log"
    names = plots.plot_summary(fitted()).axes[1].get_yticklabels()
    assert {label.get_text() for label in names} == {*SPACE.inputs}


@pytest.mark.parametrize("drops_one", [False, True])
def test_so_does_a_slice_of_switches_that_were_coded_by_hand(drops_one):
    coded, (y, dy) = pd.get_dummies(X, drop_first=drops_one, dtype=float), simulate(X)
    slopes = np.full(coded.shape, np.nan)
    slopes[:, [0, 2]] = dy
    model = gk.Kriging(coded, y, trend="linear").fit(), gk.fit(coded, y, slopes)
    for one, along in itertools.product(model, ["a", "material_ti"]):
        assert np.ptp(plots.plot_slice(one, along).axes[0].get_ylim()) < 3 * np.ptp(y)


def test_a_regressor_takes_text():
    y, dy = simulate(X)
    assert cross_val_score(GEKRegressor(SPACE), X, y, params={"dy": dy}, cv=2).min() > 0.8
    assert GEKRegressor().fit(X, y, dy).predict_gradient(Xq).shape == (200, 2)


def test_a_component_has_a_discrete_input():
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("surrogate", SurrogateComp(model=fitted()), promotes=["*"])
    problem.setup()
    design = {"material": "ti", "a": 0.7, "ribs": 2, "b": 5.0}
    for name, value in design.items():
        problem[name] = value
    problem.run_model()
    assert problem["y"] == pytest.approx(float(fitted().predict(design)), rel=1e-6)
    slope = problem.compute_totals("y", "b")["y", "b"]
    assert slope == pytest.approx(float(fitted().predict_gradient(design)[0, 1]), rel=1e-6)


def test_onnx_names_its_coded_columns(tmp_path):
    import onnxruntime

    fitted().save(tmp_path / "model")
    assert main(["export", str(tmp_path / "model"), str(tmp_path / "model.onnx")]) == 0
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    names = json.loads(session.get_modelmeta().custom_metadata_map["input_names"])
    coded = pd.get_dummies(Xq, prefix_sep="=")[names].to_numpy(float)
    close(torch.tensor(session.run(None, {"X": coded})[0]), fitted().predict(Xq), 1e-6)


def test_the_optimiser_moves_the_real_inputs_within_the_rules():
    def bowl(x):
        return ((x[0] - 3) ** 2 + (x[-1] - 5) ** 2, 2 * (x - np.linspace(3, 5, len(x))))

    fixed = SPACE.inputs | {"material": Categorical(["ti"]), "ribs": Integer(1, 1)}
    space = Space(fixed, SPACE.rules)
    for start in (None, [0.5, 2], {"b": 2, "a": 0.5}):
        assert minimize(bowl, start, bounds=space).x == pytest.approx([1.5, 5], abs=1e-5)
    assert minimize(bowl, [0.5, 1, 2], bounds=space).x == pytest.approx([1.5, 1, 5], abs=1e-5)
    for free in (SPACE, Space(fixed, lambda X: X.a < 1)):
        with pytest.raises(ValueError, match="next_runs"):
            Optimizer(bounds=free)


def test_the_optimiser_says_when_a_rule_would_save_runs():
    optimizer = Optimizer(bounds=[(0, 1)] * 3)
    optimizer.tell(optimizer.ask(), 1.0, np.ones(3))
    with pytest.warns(UserWarning, match="5 of 6 runs have failed.*rule"):
        optimizer.tell(optimizer.ask(5), failed=True)
    assert "a rule would save" in optimizer.result.message
