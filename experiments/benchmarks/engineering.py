"""Small problems of the kinds that engineers bring: aggregates, plateaus, symmetry, open bounds."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from torch import Tensor

from .cutest import Task

Formula = Callable[[Tensor], Tensor]


def _task(cost: Formula, x0: list, low: object, high: object, *limited: object) -> Task:
    """A formula among the `limited` is at most zero."""

    def at(formula: Formula) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: formula(torch.tensor(x)).double().numpy()

    def nonlinear(formula: Formula) -> NonlinearConstraint:
        return NonlinearConstraint(at(formula), -np.inf, 0, at(torch.func.jacrev(formula)))

    constraints = tuple(nonlinear(one) if callable(one) else one for one in limited)
    bounds = Bounds(
        *(np.broadcast_to(np.array(side, float), len(x0)).copy() for side in (low, high))
    )
    slope = at(torch.func.grad(cost))
    return Task(lambda x: (float(at(cost)(x)), slope(x)), np.array(x0, float), bounds, constraints)


def _line(first: float, last: float, count: int) -> Tensor:
    return torch.linspace(first, last, count, dtype=torch.float64)


def _ks(values: Tensor, sharpness: float) -> Tensor:
    return (sharpness * values).logsumexp(0) / sharpness


def _beam(n: int, sharpness: float) -> Task:
    return _task(
        torch.mean, [1.5] * n, 0.05, 3, lambda h: _ks(_line(1, 1 / n, n) / h**2, sharpness) - 1
    )


def _free_energy() -> Task:
    whole = LinearConstraint(np.ones((1, 5)), 1, 1)
    return _task(lambda p: p @ (p.log() + _line(0, 8, 5)), [0.2] * 5, 0, 1, whole)


def _peak_fit() -> Task:
    def peak(p: Tensor) -> Tensor:
        return p[0] * (-(((_line(1, 2, 80) - p[1]) / p[2]) ** 2) / 2).exp()

    data = peak(torch.tensor([3, 1.45, 0.1], dtype=torch.float64))
    return _task(lambda p: (peak(p) - data).square().sum(), [3.75, 1.65, 0.2], -np.inf, np.inf)


def _hanging_rod() -> Task:
    """Each segment carries the load and those below, under a p-norm of the stresses."""
    return _task(
        torch.sum, [3.0] * 8, 0.1, 10, lambda a: ((1 + 0.15 * a.cumsum(0)) / a).norm(p=60) - 1
    )


def _cantilever() -> Task:
    """Widths and heights, under an aggregate of stresses, a deflection and slenderness."""
    arm = _line(1, 0.2, 5)

    def limits(x: Tensor) -> Tensor:
        b, h = x.view(2, 5)
        stress, deflection = _ks(arm / (b * h**2), 100), (arm**2 / (b * h**3)).mean()
        return torch.stack([stress - 1, deflection - 0.45])

    slender = LinearConstraint(np.c_[-5 * np.eye(5), np.eye(5)], -np.inf, 0)
    return _task(lambda x: x[:5] @ x[5:], [1] * 5 + [2] * 5, 0.1, 4, limits, slender)


def _indeterminate_truss() -> Task:
    """Six bars from one loaded node, under two load cases."""
    angles = _line(0.3, 2.8, 6)
    axes, lengths = torch.stack([angles.cos(), angles.sin()], 1), 1 / angles.sin()
    loads = axes.new_tensor([[1, -0.6], [0.8, 1.4]])

    def stress(a: Tensor) -> Tensor:
        moves = torch.linalg.solve(axes.T * (a / lengths) @ axes, loads)
        return _ks((axes @ moves / lengths[:, None]).square().flatten(), 50) - 1

    return _task(lambda a: a @ lengths, [1.5] * 6, 0.05, 5, stress)


def _equilibrium() -> Task:
    """The Gibbs energy of six species of two elements."""
    atoms = np.array([[2, 0, 2, 1, 1, 0], [0, 2, 1, 1, 0, 1]])
    potentials, amounts = torch.tensor([0, 0, -5, -1, 3, 2.5]).double(), atoms @ np.full(6, 0.3)
    balance = LinearConstraint(atoms, amounts, amounts)
    return _task(lambda n: n @ (potentials + (n / n.sum()).log()), [0.3] * 6, 0, 2, balance)


def _resonance_fit() -> Task:
    def response(p: Tensor) -> Tensor:
        return p[0] / (1 + ((_line(40, 60, 60) - p[1]) / p[2]) ** 2) ** 2

    data = response(torch.tensor([2, 49, 1.5], dtype=torch.float64))
    return _task(lambda p: (response(p) - data).square().sum(), [1.5, 50.5, 2], -np.inf, np.inf)


def _buckled_chain() -> Task:
    """Springs between walls that are too close, from a straight start."""

    def energy(x: Tensor) -> Tensor:
        nodes = torch.cat([x.new_zeros(1, 2), x.view(4, 2), x.new_tensor([[4.0, 0]])])
        links = nodes.diff(dim=0)
        return (links.norm(dim=1) - 1).square().sum() + 0.1 * links.diff(dim=0).square().sum()

    return _task(energy, [0.6, 0, 1.7, 0, 2.3, 0, 3.3, 0], -5, 5)


def _fairing() -> Task:
    """The least ellipsoid round 300 points, of which few touch it."""
    points = torch.from_numpy(np.random.default_rng(0).normal(size=(300, 3)) * [3, 1, 0.5])

    def outside(x: Tensor) -> Tensor:
        return ((points - x[:3]) / x[3:]).square().sum(1) - 1

    return _task(
        lambda x: x[3:].prod() / 30, [0, 0, 0, 20, 10, 5], [-5] * 3 + [0.3] * 3, 30, outside
    )


def _vessel() -> Task:
    """A capped cylinder in metres: radius, length and two walls, for a volume and a pressure."""

    def mass(x: Tensor) -> Tensor:
        r, length, wall, cap = x
        return 7850 * torch.pi * (2 * r * length * wall + 4 * r**2 * cap * (1 + 30 * cap))

    def limits(x: Tensor) -> Tensor:
        r, length, wall, cap = x
        volume = torch.pi * r**2 * (length + 4 * r / 3)
        return torch.stack([20 - volume, r / wall - 60, r / cap - 45])

    return _task(mass, [1.5, 4, 0.05, 0.05], [0.3, 0.5, 2e-3, 2e-3], [3, 10, 0.1, 0.1], limits)


def _fin() -> Task:
    """The heat that a stepped fin sheds, for a given weight."""

    def heat(t: Tensor) -> Tensor:
        conductance = t.new_zeros(())
        for thickness in t.flip(0):
            conductance = 1 / (1 / (conductance + 0.1) + 0.2 / thickness)
        return -conductance

    return _task(heat, [0.3] * 10, 0, 2, LinearConstraint(np.ones((1, 10)), -np.inf, 3))


# The method was changed with the first in view.
ENGINEERING: dict[str, dict[str, Callable[[], Task]]] = {
    "tuned on": {
        "beam, KS 500": partial(_beam, 10, 500),
        "beam, KS 50": partial(_beam, 6, 50),
        "free energy": _free_energy,
        "peak fit": _peak_fit,
    },
    "held out": {
        "hanging rod": _hanging_rod,
        "cantilever": _cantilever,
        "truss": _indeterminate_truss,
        "equilibrium": _equilibrium,
        "resonance fit": _resonance_fit,
        "buckled chain": _buckled_chain,
        "fairing": _fairing,
        "vessel": _vessel,
        "fin": _fin,
    },
}
