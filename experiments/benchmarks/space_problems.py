"""Design problems with counts, materials, rules, limits and several objectives."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_gekpls.design import Categorical, Integer, Real, Space

# The outputs (n, k), of the real inputs (n, r) and of a data frame that has the others.
Function = Callable[[Tensor, pd.DataFrame], Tensor]


@dataclass(frozen=True)
class Study:
    """The first outputs are to be low, and the last `limited` to be at most zero."""

    space: Space
    function: Function
    limited: int = 0
    is_held_out: bool = False  # no setting was chosen by its score
    front: np.ndarray | None = field(default=None, repr=False)  # the true one, finely sampled

    @property
    def reals(self) -> list[str]:
        return [name for name, kind in self.space.inputs.items() if isinstance(kind, Real)]

    def run(self, designs: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """y (n, k) and dy (n, k, r)."""
        x = torch.tensor(designs[self.reals].to_numpy(float), requires_grad=True)
        y = self.function(x, designs)
        slopes = [torch.autograd.grad(one.sum(), x, retain_graph=True)[0] for one in y.T]
        return y.detach().numpy(), torch.stack(slopes, 1).numpy()

    def combinations(self) -> list[dict[str, Any]]:
        """Of the counts and levels."""
        options = {
            name: kind.levels if isinstance(kind, Categorical) else range(kind.low, kind.high + 1)
            for name, kind in self.space.inputs.items()
            if not isinstance(kind, Real)
        }
        return [
            dict(zip(options, one, strict=True)) for one in itertools.product(*options.values())
        ]


def _property(designs: pd.DataFrame, name: str, table: dict | None = None) -> Tensor:
    column = designs[name] if table is None else designs[name].map(table)
    return torch.tensor(column.to_numpy(float))


def _thicknesses(count: int, low: float, high: float) -> dict[str, Any]:
    return {f"t{i + 1}": (low, high) for i in range(count)}


def _plate_outputs(t: Tensor, designs: pd.DataFrame) -> Tensor:
    """Mass and compliance of a cantilever of eight strips, stiffened by ribs."""
    ribs = _property(designs, "ribs")
    stiffness = _property(designs, "material", {"alu": 1.0, "ti": 1.6, "steel": 2.9})
    density = _property(designs, "material", {"alu": 1.0, "ti": 1.45, "steel": 2.9})
    arms = torch.linspace(1, 0.2, t.shape[1], dtype=t.dtype)
    inertia = t**3 + 0.03 * ribs[:, None] ** 0.7 * (t + t.roll(1, 1))
    compliance = (arms**2 / inertia).mean(1) / stiffness
    return torch.stack([density * (t.mean(1) + 0.035 * ribs), compliance], 1)


def _plate(t: Tensor, designs: pd.DataFrame) -> Tensor:
    return (_plate_outputs(t, designs) @ t.new_tensor([1.0, 1.3]))[:, None]


def _limited_plate(t: Tensor, designs: pd.DataFrame) -> Tensor:
    return _plate_outputs(t, designs) - t.new_tensor([0.0, 0.6])


def _exchanger(x: Tensor, designs: pd.DataFrame) -> Tensor:
    """The cost of a heat exchanger: its heat loss, its pumping and its metal."""
    passes = _property(designs, "passes")
    conduction = _property(designs, "fins", {"plain": 1.0, "wavy": 1.35, "louvred": 1.7})
    friction = _property(designs, "fins", {"plain": 1.0, "wavy": 1.5, "louvred": 2.9})
    flow, gaps = x[:, 0] / 1e4, x[:, 1:]
    weights = torch.linspace(0.6, 1.4, gaps.shape[1], dtype=x.dtype)
    transfer = 0.45 * conduction * passes**0.8 * flow**0.3 * (weights / gaps.sqrt()).mean(1)
    pumping = 0.012 * friction * passes * flow**1.2 * (1 / gaps**2).mean(1)
    metal = 0.05 * passes * (1 + (gaps - gaps.roll(1, 1)).square().mean(1))
    return (3 / (1 + transfer) + pumping + metal + 0.15 / flow.sqrt())[:, None]


def _drum(x: Tensor, designs: pd.DataFrame) -> Tensor:
    """Each material wants its own profile, and more rings shift it."""
    rings = _property(designs, "rings")
    phase = _property(designs, "shell", {"glass": 0.0, "carbon": 0.9, "hybrid": 2.0})
    price = _property(designs, "shell", {"glass": 1.25, "carbon": 1.15, "hybrid": 1.0})
    places = torch.arange(x.shape[1], dtype=x.dtype)
    wanted = 0.55 + 0.25 * (0.7 * places + phase[:, None]).sin() + 0.02 * rings[:, None]
    misfit = (1 + 3 * (x - wanted).square().sum(1)).log()
    return (price * (1 + misfit) + 0.02 * (rings - 4.4) ** 2 + 0.1 * x[:, 0] * x[:, -1])[:, None]


def _unit_box(d: int) -> Space:
    return Space({f"x{i + 1}": (0, 1) for i in range(d)})


def _two_objectives(d: int, power: float, is_held_out: bool) -> Study:
    """The front is `1 - f1^power`, on a curve through the box that no axis follows."""

    def function(x: Tensor, _: pd.DataFrame) -> Tensor:
        first, places = x[:, 0], torch.arange(1, d, dtype=x.dtype)
        wanted = 0.5 + 0.3 * (2 * first[:, None] + places).sin()
        distance = 1 + 6 * (x[:, 1:] - wanted).square().mean(1)
        return torch.stack([first, distance * (1 - ((first + 0.02) / distance) ** power)], 1)

    first = np.linspace(0, 1, 2000)
    front = np.c_[first, 1 - (first + 0.02) ** power]
    return Study(_unit_box(d), function, is_held_out=is_held_out, front=front)


def _sphere(d: int) -> Study:
    """A quarter of a circle, as in Deb, Thiele, Laumanns and Zitzler's second problem."""

    def function(x: Tensor, _: pd.DataFrame) -> Tensor:
        angle, radius = x[:, 0] * math.pi / 2, 1 + (x[:, 1:] - 0.4).square().sum(1)
        return radius[:, None] * torch.stack([angle.cos(), angle.sin()], 1)

    angles = np.linspace(0, math.pi / 2, 2000)
    front = np.c_[np.cos(angles), np.sin(angles)]
    return Study(_unit_box(d), function, front=front)


def _two_wells(d: int) -> Study:
    """Fonseca and Fleming's concave front, along the diagonal between two wide wells."""

    def function(x: Tensor, _: pd.DataFrame) -> Tensor:
        squares = [6 * (x - centre).square().mean(1) for centre in (0.2, 0.8)]
        return 1 - (-torch.stack(squares, 1)).exp()

    along = np.linspace(0.2, 0.8, 2000)[:, None]
    front = 1 - np.exp(-6 * (along - [0.2, 0.8]) ** 2)
    return Study(_unit_box(d), function, is_held_out=True, front=front)


def _wells(d: int, seed: int, is_held_out: bool) -> Study:
    """Seven Gaussian wells of unlike depths and widths, of which the deepest is not the widest."""
    random = np.random.default_rng(seed)
    centres = torch.tensor(random.uniform(0.1, 0.9, (7, d)))
    depths, widths = torch.linspace(1, 0.5, 7).double(), torch.linspace(0.16, 0.24, 7).double()

    def function(x: Tensor, _: pd.DataFrame) -> Tensor:
        squares = (x[:, None] - centres).square().sum(-1) / (widths**2 * d / 2)
        return 2 - (depths * (-squares).exp()).norm(4, dim=1, keepdim=True)

    return Study(_unit_box(d), function, is_held_out=is_held_out)


_PLATE = Space(
    _thicknesses(8, 0.3, 1.2)
    | {"ribs": Integer(0, 6), "material": Categorical(["alu", "ti", "steel"])},
    ["t1 + t2 + 0.1*ribs <= 1.9"],
)
_EXCHANGER = Space(
    {"reynolds": Real(2e3, 6e4, log=True)}
    | _thicknesses(7, 0.4, 1.6)
    | {"passes": Integer(1, 7), "fins": Categorical(["plain", "wavy", "louvred"])},
    ["t1 + t2 + t3 - 0.2*passes >= 1.8"],
)
_DRUM = Space(
    _thicknesses(8, 0.0, 1.0)
    | {"rings": Integer(1, 7), "shell": Categorical(["glass", "carbon", "hybrid"])},
    ["t1 - t4 + 0.05*rings <= 0.5"],
)

MIXED = {
    "plate": Study(_PLATE, _plate),
    "plate, with a limit": Study(_PLATE, _limited_plate, limited=1),
    "exchanger": Study(_EXCHANGER, _exchanger, is_held_out=True),
    "drum": Study(_DRUM, _drum, is_held_out=True),
}
FRONTS = {
    "convex, d=10": _two_objectives(10, 0.5, is_held_out=False),
    "concave, d=20": _two_objectives(20, 2.0, is_held_out=False),
    "convex, d=20": _two_objectives(20, 0.4, is_held_out=True),
    "circle, d=10": _sphere(10),
    "two wells, d=10": _two_wells(10),
}
MINIMA = {
    "wells, d=4": _wells(4, 0, is_held_out=False),
    "wells, d=6": _wells(6, 1, is_held_out=True),
}
