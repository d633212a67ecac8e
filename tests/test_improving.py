"""`next_runs` with objectives."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.utils.multi_objective import Hypervolume, is_non_dominated
from scipy.stats import norm

import torch_gekpls as gk
from experiments.benchmarks import spaces
from experiments.benchmarks.space_problems import FRONTS, MIXED
from tests.helpers import uniform, with_gradient
from torch_gekpls.design import Categorical, Integer, Space, next_runs
from torch_gekpls.design.goal import Goal, ends_of_front, unbeaten
from torch_gekpls.design.improvement import ImprovementPicker, Volume
from torch_gekpls.models.surrogate import current
from torch_gekpls.plots import plot_front

pytestmark = pytest.mark.filterwarnings("ignore")
BOX = [[0.0] * 3, [1.0] * 3]


@cache
def bowls():
    """Squared distances from three corners of a triangle."""
    X, centres = uniform(16, 3), 0.2 + 0.6 * torch.eye(3, dtype=torch.float64)
    apart = X[:, None] - centres
    return gk.fit(X, pd.DataFrame(apart.square().sum(-1), columns=[*"abc"]), 2 * apart, BOX)


def test_the_first_run_is_the_optimum_under_a_limit():
    assert (next_runs(bowls(), 3, minimize="a")[0] - torch.tensor([0.8, 0.2, 0.2])).norm() < 1e-3
    (x,) = next_runs(bowls(), minimize=0, limits={"b": (None, 0.18)})
    assert (x - torch.tensor([0.5, 0.5, 0.2])).norm() < 2e-3  # half way between two centres
    assert next_runs(bowls(), maximize=["c"]).tolist() == [[1, 1, 0]]


@pytest.mark.parametrize("objectives", [2, 3])
def test_runs_spread_over_the_front(objectives):
    new = next_runs(bowls(), 5, minimize=range(objectives))
    assert (new.sum(1) - 1.2).abs().max() < 0.03  # the plane of the centres
    assert torch.pdist(new).min() > 0.05


def test_runs_keep_away_from_pending_ones_but_not_from_finished_ones():
    best = next_runs(bowls(), minimize="a")
    assert torch.cdist(next_runs(bowls(), 3, minimize="a", pending=best), best).min() > 0.02
    assert torch.equal(next_runs(bowls(), minimize="a", pending=uniform(16, 3)), best)


def test_it_chooses_the_best_of_many_candidates_that_obey_a_rule():
    candidates = uniform(3000, 3, seed=4)
    space = Space(dict.fromkeys("xyz", (0, 1)), "x <= 0.5")
    chosen = next_runs(bowls(), 2, minimize="b", candidates=candidates, bounds=space)
    values = (candidates - torch.tensor([0.2, 0.8, 0.2])).square().sum(1)
    assert chosen.iloc[0].tolist() == candidates[values.argmin()].tolist()
    assert (chosen.x <= 0.5).all()


@pytest.mark.parametrize("rule", ["x + y <= 0.6", "x + y = 0.6", lambda X: X.x + X.y <= 0.6])
def test_it_finds_an_optimum_on_a_rule(rule):
    space = Space(dict.fromkeys("xyz", (0, 1)), [rule])
    new = next_runs(bowls(), 4, minimize="a", bounds=space)
    assert (new.x + new.y <= 0.6 + 1e-12).all()
    assert new.iloc[0].tolist() == pytest.approx([0.6, 0, 0.2], abs=0.02)


def test_where_no_run_keeps_a_limit_it_goes_towards_that():
    (x,) = next_runs(bowls(), minimize="a", limits={"c": (None, -1)})
    assert (x - torch.tensor([0.2, 0.2, 0.8])).norm() < 0.3


def test_counts_and_levels_alone_are_not_repeated():
    space = Space({"n": Integer(1, 4), "kind": Categorical(["p", "q"])})
    X = pd.DataFrame({"n": [1, 2, 4, 1, 3], "kind": [*"pppqq"]})
    model = gk.fit(X, (X.n - 2.0) ** 2 - (X.kind == "q"), bounds=space)
    for goal in ({}, {"minimize": 0}):
        assert len(pd.concat([X, next_runs(model, 3, **goal)]).drop_duplicates()) == 8
        with pytest.raises(ValueError, match="only 3 valid designs"):
            next_runs(model, 4, **goal)
    only_q = Space(space.inputs | {"kind": Categorical(["q"])})
    assert next_runs(model, 2, bounds=only_q, minimize=0).kind.tolist() == ["q", "q"]


def test_one_objectives_gain_is_the_expected_improvement():
    X, y, _ = with_gradient(lambda x: (5 * x).sin().sum(-1), uniform(8, 2))
    model, options = gk.Kriging(X, y, kernel="matern52").fit(), uniform(40, 2, seed=1)
    state = current(model)
    goal = Goal.of(state, 0, None, None)
    gains = ImprovementPicker(state, goal, goal.costs.of(y.min()[None, None]), options, 0).gains()
    deviation = model.predict_variance(options).sqrt().numpy()
    z = (y.min() - model.predict(options)).numpy() / deviation
    assert np.corrcoef(gains, deviation * (z * norm.cdf(z) + norm.pdf(z)))[0, 1] > 0.95


@pytest.mark.parametrize("m", [2, 3, 4])
def test_fronts_and_volumes_agree_with_botorch(m):
    costs = uniform(60, m)
    assert sorted(unbeaten(costs)) == is_non_dominated(-costs).nonzero()[:, 0].tolist()
    front = costs[unbeaten(costs)]
    low, high = ends_of_front(front)  # which set the reference point
    exact = Hypervolume(-(high + 0.2 * (high - low))).compute(-front) / (high - low).prod()
    ball = math.pi ** (m / 2) / math.gamma(m / 2 + 1) / 2**m
    volume = ball * Volume(front, front, seed=0).known.mean()
    assert float(volume) == pytest.approx(float(exact), rel=0.04)


@pytest.mark.parametrize(
    ("goal", "cause"),
    [
        ({"minimize": "mass"}, "outputs are a, b, c"),
        ({"minimize": 3}, "from 0 to 2"),
        ({"minimize": "a", "maximize": 0}, "more than once"),
        ({"limits": {"a": (0, 1)}}, "from 1 to 4 outputs"),
        ({"minimize": "a", "limits": {"b": 3}}, r"expected \(low, high\)"),
        ({"minimize": "a", "limits": {"b": (2, 1)}}, "below the high"),
        ({"minimize": "a", "bounds": Space({"x": (0, 1)})}, "the model has"),
    ],
)
def test_a_bad_goal_is_refused(goal, cause):
    with pytest.raises(ValueError, match=cause):
        next_runs(bowls(), **goal)


def test_a_tiny_gain_at_a_great_loss_does_not_widen_the_front():
    costs = torch.tensor([[0, 1], [0.5, 0.5], [1, 0], [-1e-3, 9]])
    assert [end.tolist() for end in ends_of_front(costs)] == [[0, 0], [1, 1]]


def test_the_picture_of_a_front_has_the_runs_that_no_other_beats():
    y = current(bowls()).runs.y.T
    kept = y[y[:, 2] <= 0.6, :2]
    drawn = plot_front(bowls(), ["a", "b"], limits={"c": (None, 0.6)}).axes[0].lines[-1]
    assert sorted(drawn.get_xydata().tolist()) == sorted(kept[is_non_dominated(-kept)].tolist())
    assert len(plot_front(bowls()).axes[0].lines) == len(y)


@pytest.mark.slow
def test_a_few_batches_come_near_a_mixed_optimum_and_a_front():
    plate, front = MIXED["plate"], FRONTS["convex, d=10"]
    assert spaces.gap(plate, spaces.ours(plate, 5, batches=4), spaces.slsqp(plate)[0]) < 0.01
    assert spaces.hypervolume_share(front, spaces.ours(front, 5, batches=3)) > 0.85
