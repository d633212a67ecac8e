"""The one score, and what a model tells of its choices."""

import copy
import math
import re

import pytest
import torch

import torch_gekpls as gk
from tests.helpers import data, fit_and_warnings, small_model, uniform, with_gradient
from torch_gekpls.design import Categorical, Space, latin_hypercube
from torch_gekpls.fitting.automatic.forecast import Forecast
from torch_gekpls.fitting.automatic.score import Score
from torch_gekpls.problems import nrmse
from torch_gekpls.state.calibration import HeldOutResiduals


def score(errors, latent, noise=0.0, elsewhere=None, **charges):
    held = HeldOutResiduals(errors, latent + 0 * errors, noise + 0 * errors)
    return Score.of("a model", Forecast.of(held, torch.ones_like(errors), elsewhere), charges)


def test_it_is_the_formula_of_the_manual():
    errors = torch.tensor([[0.1, -0.1] * 10 + [torch.nan]], dtype=torch.float64)
    found = score(errors, 0.0025, elsewhere=errors.new_tensor([[0.01, 0.07]]), tuning=0.3)
    expected = math.sqrt(0.04 * 4**0.5)  # twenty runs show it four times too sure, and count half
    assert found.expected_error == pytest.approx(expected)
    assert found.error == pytest.approx(math.sqrt(expected * 0.1) * math.exp(0.3))


def test_among_equal_errors_the_model_that_places_the_noise_wins():
    deviations = torch.logspace(-2, 0, 200, dtype=torch.float64)[None]
    errors = deviations * torch.special.ndtri(uniform(1, 200))
    placed, even, misplaced = (
        score(errors, 0.0, noise).total
        for noise in (deviations**2, deviations.square().mean(), deviations.flip(1) ** 2)
    )
    assert placed < even - 0.3 < misplaced - 0.3


def tables(text):
    """The scores and names of each choice, and the name that was chosen."""
    for paragraph in text.split("\n\n"):
        if chosen := re.search(r"Chosen: (.*?)\. [A-Z]", paragraph):
            rows = re.findall(r"^ +([\d.e+-]+) +\S+ +\S+  (.*)$", paragraph, re.MULTILINE)
            yield [(float(figure), name) for figure, name in rows], chosen[1]


def test_explain_lists_what_was_tried_and_the_least_score_wins(tmp_path):
    X, y, dy = data(20)
    model = fit_and_warnings(X, y, dy * X.new_tensor([1, -1, 1]))[0]
    choices = list(tables(model.explain()))
    for rows, chosen in choices:
        assert len(rows) > 1 and min(rows)[1].startswith(chosen)
    assert "mended" in choices[-1][1] and "dy overruled" in model.explain()
    assert "plain kriging" in model.explain()

    model.save(tmp_path / "model")
    grown = model.condition_on_observations(X[:1] + 0.01, model.predict(X[:1] + 0.01))
    for other in (gk.load(tmp_path / "model"), copy.deepcopy(model), grown):
        assert list(tables(other.explain())) == choices


@pytest.mark.parametrize(
    ("name", "phrase"),
    [("gekpls", "A named model"), ("patches", "by the patches solver"), ("inducing", "Chosen")],
)
def test_every_model_explains_itself(name, phrase):
    assert phrase in small_model(name).explain()


def test_blocks_do_not_decide_where_all_the_runs_can_be_solved():
    def smooth(x):
        return (2 + (x[:, :-1] - 0.45).square().sum(1)) * (1.7 * x[:, -1]).cos()

    arrays, x = with_gradient(smooth, uniform(60, 10)), uniform(500, 10, seed=1)
    models = gk.fit(*arrays, network=False), gk.DirectGEK(*arrays).fit()
    ours, plain = (nrmse(model.predict(x), smooth(x)) for model in models)
    assert ours < 2 * plain


def test_a_warp_is_not_tuned_until_a_few_values_meet_a_plane():
    def shock(x):
        return (30 * (x[:, 0] + 0.4 * (3 * x[:, 1]).sin() - 0.7)).tanh() + x[:, 2] + x[:, 3] + 2

    for seed in range(4):
        X = latin_hypercube(6, [[0] * 4, [1] * 4], seed)
        assert "warp=none" in repr(fit_and_warnings(X, shock(X))[0])


@pytest.mark.parametrize("seed", [0, 4])
def test_gradients_that_are_not_needed_are_not_blamed(seed):
    space = Space({"x": (0, 1), "m": Categorical(["a", "b", "c"])})
    X = latin_hypercube(9, space, seed)
    y = (X.x - 0.3) ** 2 + X.m.map({"a": 1, "b": 0, "c": 2}).astype(float)
    model, said = fit_and_warnings(X, y.to_numpy(), 2 * (X[["x"]].to_numpy() - 0.3))
    assert said == "" and model.gradient_trust > 0.95


def test_a_steep_gradient_is_not_called_wild_if_its_value_stands_out_too():
    X, y, dy = data(20)
    y[7], dy[7] = y.mean() + 6 * y.std(), 1e5 * dy[7]
    model, said = fit_and_warnings(X, y, dy)
    assert "more sharply than the runs can show, in rows 7" in said and "wild" not in said
    assert model.wild_gradients == 0


def test_slopes_that_span_decades_are_not_wild():
    X = uniform(60, 6)
    said = fit_and_warnings(*with_gradient(lambda x: (2 * x - 1).prod(-1), X), network=False)[1]
    assert "wild" not in said


def test_a_state_dict_does_not_inherit_the_explanation_of_another_fit():
    model = small_model("auto")
    assert "Chosen" in model.explain()
    model.load_state_dict(small_model("auto").state_dict())
    assert "kept no record" in model.explain()
