"""Designs that can be set only in steps."""

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint

from torch_gekpls.optimize import Optimizer
from torch_gekpls.optimize.resolution import gauge

TARGET, WEIGHTS = np.array([61.37, 18.93, 44.61]), np.array([2.0, 0.3, 1.0])
BOX = [(0, 80)] * 3


def cone(x):
    size = np.sqrt(100 + WEIGHTS @ (x - TARGET) ** 2)
    return size, WEIGHTS * (x - TARGET) / size


def searched(setting, *problem, count=1):
    optimizer = Optimizer(np.full(3, 40.0), *(problem or [BOX]))
    while not optimizer.done and optimizer.result.nfev < 60:
        for x in map(setting, optimizer.ask(count)):
            optimizer.tell(x, *cone(x))
    result = optimizer.result
    assert optimizer.done and not len(optimizer.pending)
    return result, result.nfev - len(np.unique(result.history.x, axis=0))


@pytest.mark.parametrize("seed", range(5))
def test_any_step_and_offset_is_found_and_none_among_free_numbers(seed):
    random = np.random.default_rng(seed)
    steps, offsets = random.uniform(0.01, 3, 3), random.uniform(-50, 50, 3)
    designs = offsets + steps * np.r_[random.integers(0, 300, (8, 3)), [[0] * 3, [1] * 3]]
    designs = torch.tensor(np.c_[designs, random.normal(size=10)])
    found = gauge(designs, torch.ones_like(designs, dtype=torch.bool))
    assert found.tolist() == pytest.approx([*steps, 0])


@pytest.mark.parametrize("rounding", [np.round, np.floor])
@pytest.mark.parametrize(
    "step", [0.25, 0.05, 1 / 3, 25.4 / 64, np.pi / 180, 2.0, (0.25, 0.05, 1.0)]
)
def test_it_ends_within_a_step_with_few_repeats_and_nothing_pending(step, rounding):
    result, repeats = searched(lambda x: 0.1 + rounding((x - 0.1) / np.array(step)) * step)
    assert result.success and repeats <= 2
    assert (abs(result.x - TARGET) <= 1.01 * np.array(step)).all()


def test_a_step_in_some_inputs_alone():
    result, repeats = searched(lambda x: np.r_[np.round(x[0] * 4) / 4, x[1:]])
    assert repeats <= 2 and result.x == pytest.approx([61.25, *TARGET[1:]], abs=0.13)


def test_batches():
    result, _ = searched(lambda x: np.round(x * 4) / 4, count=3)
    assert result.success and result.x == pytest.approx(TARGET, abs=0.25)


@pytest.mark.filterwarnings("ignore:.*lie outside")
@pytest.mark.parametrize(
    "problem", [([(0, 58.4), *BOX[1:]],), (BOX, LinearConstraint([1, 1, 1], ub=115.3))]
)
def test_limits_that_are_no_notch(problem):
    exact, _ = searched(lambda x: x, *problem)
    result, _ = searched(np.round, *problem)
    assert result.fun < 1.1 * exact.fun


@pytest.mark.parametrize("most", [5000.0, 5400.0, 5900.0])
@pytest.mark.parametrize("step", [1 / 3, 0.25])
def test_a_gauge_is_no_excuse_for_a_broken_inequality(most, step):
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, most, jac=lambda x: 2 * x)
    exact, _ = searched(lambda x: x, BOX, ball)
    result, _ = searched(lambda x: np.round(x / step) * step, BOX, ball)
    assert result.maxcv == 0 and result.fun < 1.05 * exact.fun


def test_a_first_step_that_is_rounded_away_grows():
    optimizer = Optimizer(np.full(3, 40.0), [(-4e9, 4e9)] * 3)
    while not optimizer.done and optimizer.result.nfev < 60:
        optimizer.tell(x := np.round(optimizer.ask() / 5) * 5, *cone(x))
    assert optimizer.done and optimizer.result.x == pytest.approx(TARGET, abs=5)


def test_a_table_with_a_few_levels_and_replicates_is_no_gauge():
    corners = np.array(np.meshgrid(*[[20.0, 60.0]] * 3)).reshape(3, -1).T
    optimizer = Optimizer(np.full(3, 40.0), BOX)
    for x in [*corners, *[np.full(3, 40.0)] * 3]:
        optimizer.tell(x, *cone(x))
    assert not optimizer.done
