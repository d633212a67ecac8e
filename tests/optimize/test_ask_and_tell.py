import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import torch_gekpls as gk
from tests.optimize.test_minimize import BALL, START, bowl, distinct, slsqp
from torch_gekpls.optimize import Optimizer, minimize
from torch_gekpls.plots import plot_history

BOX = [(-2, 2)] * 4
LIMITS = NonlinearConstraint(None, -np.inf, 1)
LEAST = slsqp(bowl, START, constraints=BALL).fun


def report(optimizer, x):
    optimizer.tell(x, *bowl(x), x @ x, 2 * x)


def finish(optimizer, count=1):
    for rounds in range(60):
        if optimizer.done:
            return rounds
        for x in np.random.default_rng(rounds).permutation(optimizer.ask(count)):
            report(optimizer, x)
    raise AssertionError("it did not converge")


def test_batches_told_out_of_order_converge_in_no_more_rounds():
    rounds = []
    for count in (1, 4):
        optimizer = Optimizer(START, BOX, LIMITS)
        rounds.append(finish(optimizer, count))
        assert optimizer.result.fun == pytest.approx(LEAST) and distinct(optimizer.result)
        assert not len(optimizer.pending)
    assert rounds[1] <= rounds[0]


def test_a_cluster_that_is_kept_full_with_rounded_and_failed_runs():
    optimizer, rng = Optimizer(START, BOX, LIMITS), np.random.default_rng(0)
    optimizer.ask(3)
    while not optimizer.done and optimizer.result.nfev < 80:
        x = optimizer.pending[rng.integers(3)].round(10)
        optimizer.tell(x, failed=True) if rng.random() < 0.2 else report(optimizer, x)
        optimizer.ask()
        assert len(optimizer.pending) == 3
    assert optimizer.result.success and optimizer.result.fun == pytest.approx(LEAST)


def test_earlier_runs_are_a_warm_start_even_from_outside_the_bounds():
    earlier = minimize(bowl, START, constraints=BALL, max_runs=7).history
    X = np.r_[np.ones((1, 4)) * 3, np.random.default_rng(0).uniform(-2, 2, (20, 4)), earlier.x]
    warm = Optimizer(START, BOX, BALL)
    warm.tell(X, *zip(*map(bowl, X), strict=True))
    while not warm.done:
        x = warm.ask()
        warm.tell(x, *bowl(x))
    assert warm.result.fun == pytest.approx(LEAST) and distinct(warm.result)
    assert warm.result.nfev - len(X) < finish(Optimizer(START, BOX, LIMITS))
    outside = Optimizer(bounds=[(-2, 0)] * 4)
    outside.tell(np.ones(4), *bowl(np.ones(4)))
    assert not outside.result.success and outside.ask().max() <= 0


@pytest.mark.parametrize("global_search", [False, True])
def test_a_checkpoint_resumes_to_the_same_next_point_after_every_run(global_search, tmp_path):
    problem = (START, BOX, [LIMITS, LinearConstraint([1, 1, 0, 0], -1, 0.5)])
    settings = {"global_search": global_search, "seed": 3, "checkpoint": tmp_path / "state"}
    optimizer = Optimizer(*problem, **settings)
    optimizer.tell(optimizer.ask(), failed=True)
    for step in range(16):
        resumed = (
            Optimizer.load(tmp_path / "state") if step % 2 else Optimizer(*problem, **settings)
        )
        assert np.array_equal(resumed.pending, optimizer.pending)
        count = 2 if step == 3 else 1
        assert np.array_equal(resumed.ask(count), optimizer.ask(count))
        report(optimizer, optimizer.pending[-1])
    with pytest.raises(ValueError, match="other bounds"):
        Optimizer(START, [(-3, 3)] * 4, problem[2], **settings)
    with pytest.raises(ValueError, match="it is a saved optimiser"):
        gk.load(tmp_path / "state")


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_format_goes_on(version, tmp_path):
    saved = Path(__file__).parents[1] / "saved" / f"optimizer{version}" / "constrained.state"
    optimizer = Optimizer.load(shutil.copy(saved, tmp_path))
    assert (optimizer.result.nfev, len(optimizer.pending)) == (6, 1)
    finish(optimizer)
    assert optimizer.result.fun == pytest.approx(LEAST)
    assert optimizer.result.multipliers.max() > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((START,), "value is None"),
        ((START, 1.0), "gradient is None"),
        ((START[:3], 1.0, START), "x has shape"),
        ((START, 1.0, START), "give tell its values"),
        ((START, 1.0, START, 1.0), "jacobian is None"),
        ((START, 1.0, START, [1.0, 2.0], [START, START]), "had 1 in earlier runs"),
    ],
)
def test_a_bad_report_changes_nothing(arguments, message):
    optimizer = Optimizer(START, constraints=LIMITS)
    report(optimizer, optimizer.ask())
    with pytest.raises(ValueError, match=message):
        optimizer.tell(*arguments)
    assert optimizer.result.nfev == 1


def test_the_plot_shows_every_run():
    result = minimize(lambda x: bowl(x) if x[0] > -1.1 else np.nan, START, constraints=BALL)
    objective, violation = plot_history(result).axes
    np.testing.assert_array_equal(objective.lines[0].get_ydata(), result.history.fun)
    assert len(objective.lines[2].get_xdata()) == np.isnan(result.history.fun).sum() > 0
    assert np.nanmax(violation.lines[0].get_ydata()) == np.nanmax(result.history.maxcv)
