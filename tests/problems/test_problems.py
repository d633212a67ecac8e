import numpy as np
import pytest
import torch
from smt import problems as smt

from tests.helpers import close
from torch_gekpls.problems import NAMES, get_problem, nrmse, relative_error

# Each with our column for each of SMT's.
SHARED = {
    "y1": (smt.Sphere(ndim=4), range(4)),
    "rosenbrock": (smt.Rosenbrock(ndim=4), range(4)),
    "P4": (smt.WaterFlow(), range(8)),
    "P5": (smt.RobotArm(ndim=8), range(8)),
    "P6": (smt.WingWeight(), range(10)),
    "P8": (smt.TorsionVibration(), [0, 1, 2, 7, 8, 9, 3, 4, 5, 6, 10, 11, 12, 13, 14]),
}


def sized(name):
    return get_problem(name, None if name.startswith("P") else 4)


@pytest.mark.parametrize("name", SHARED)
def test_values_and_bounds_match_smt(name):
    (peer, columns), problem = SHARED[name], sized(name)
    X = problem.sample(9)
    close(problem(X), peer(X[:, list(columns)].numpy())[:, 0], 1e-12)
    np.testing.assert_allclose(problem.bounds[:, list(columns)].T, peer.xlimits, rtol=3e-3)


def test_the_others_match_values_worked_by_hand():
    close(get_problem("y2", 3)([2, 3, 4]), 33)
    close(get_problem("P1")([10, 0.5]), 0.0043904)
    close(get_problem("P2")([10, 0.5]), 10080)
    # SMT has l where the paper has l², so its welded beam is another function.
    close(
        get_problem("P3")([7, 1, 6, 0.5]), (5e5 + 3163.85**2 + 1.2 * 707.107 * 3163.85) ** 0.5, 1e-5
    )
    close(get_problem("P7")([2, 10, 0.25] * 5), 12.5 * np.pi)


@pytest.mark.parametrize("name", NAMES)
def test_batched_gradients_match_finite_differences(name, device):
    problem = sized(name)
    X, width = problem.sample(5, [0, 1]).to(device), problem.bounds.diff(dim=0)[0].to(device)
    expected = torch.stack([problem(X + h) - problem(X - h) for h in torch.diag(1e-6 * width)], -1)
    close(problem.value_and_gradient(X)[1] * width, expected / 2e-6, 1e-6)


@pytest.mark.parametrize("name", [name for name in NAMES if not name.startswith("P")])
def test_scalable_problems_vary_in_one_dimension(name):
    problem = get_problem(name, 1)
    assert problem(problem.sample(9)).std() > 0


def test_ridge_has_three_directions_none_along_an_input():
    problem = get_problem("ridge", 20)
    gradients = problem.value_and_gradient(problem.sample(30))[1]
    assert torch.linalg.matrix_rank(gradients) == 3
    assert gradients.abs().mean(0).min() > 0.02


@pytest.mark.parametrize("criterion", ["maximin", "random"])
def test_samples_are_seeded_latin_hypercubes(criterion):
    problem = get_problem("y1", 3)
    X = problem.sample(10, [4, 5], criterion)
    assert torch.equal(X[1], problem.sample(10, 5, criterion))
    assert (((X + 10) // 2).sort(1).values == torch.arange(10)[:, None]).all()


def test_error_measures():
    actual = torch.tensor([99.0, 101.0])
    assert nrmse(actual + 1, actual) == 1
    assert relative_error(1.1 * actual, actual) == pytest.approx(0.1, rel=1e-4)
