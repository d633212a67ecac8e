"""A few runs on a shock must not pass for a wrong factor on a derivative."""

import numpy as np
import pytest
import torch

import torch_gekpls as gk
from experiments.benchmarks.data import airfoil, split
from torch_gekpls.fitting.automatic.gradients import gains
from torch_gekpls.models.surrogate import current

pytestmark = pytest.mark.filterwarnings("ignore")
MACH = 14


def test_the_airfoils_mach_number_keeps_its_derivative():
    task = split(airfoil(), 300, 100)
    model = gk.fit(task.X, task.y, task.dy, task.bounds)
    own = current(model).fit.input_transform.gains[0, 0]
    assert own[MACH] == own.median()
    assert task.nrmse(model.predict(task.X_test)) < 0.08  # 0.18 with a gain of a half


@pytest.mark.parametrize("factor", [1.0, 2.0, -1.0])
def test_the_vote_refutes_a_gain_only_if_it_is_false(factor):
    points = torch.tensor(np.random.default_rng(0).uniform(size=(100, 3)))
    values, slopes = points.sin().sum(1), points.cos() * points.new_tensor([factor, 1, 1])
    proposed = points.new_tensor([0.5 if factor == 1 else 1 / factor, 1, 1])
    refuted = gains._are_refuted(proposed, points, values, slopes)
    assert refuted.tolist() == [factor == 1, False, False]
