"""Seeded random functions, so that there are always problems on which nothing was tuned.

Each is a sum, a product or a composition of powers with offsets, waves, ridges, peaks and ratios.
Inputs are centred on zero, start at zero, lie in a narrow band, or span one to three decades.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torch_gekpls.problems import Problem

from ..data import Task, evaluated

FUNCTIONS_PER_SEED = 80
_DIMENSIONS = (2, 2, 3, 3, 4, 5, 6, 6, 8, 8, 10, 10, 12, 15, 20, 30, 50)
_MOST_INPUTS, _ONE_IN = 100, 40  # of the functions has so many, whose plain model takes a minute
_MOST_ROWS = 1300  # with gradients, so that the plain models take seconds
_TEST_POINTS = 1000
_DECADES_IN_A_POWER_LAW = 3.0  # at most, or a few corners would be all of its spread

Function = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class _Inputs:
    lower: Tensor
    upper: Tensor
    is_log: Tensor  # whether designs are even in the logarithm

    @staticmethod
    def drawn(rng: np.random.Generator, d: int) -> _Inputs:
        """Inputs of one function tend to be of one kind."""
        kinds = rng.choice(5, d, p=rng.dirichlet([0.5] * 5))
        size, band, decades = 10 ** rng.uniform(-2, 3, d), rng.uniform(0.1, 0.5, d), rng.random(d)
        over_decades = 10 ** -(1 + 2 * decades)
        lower = np.choose(kinds, [-1, 0, 1 - band, over_decades, over_decades])
        return _Inputs(*map(torch.from_numpy, (size * lower, size, kinds == 4)))

    def points(self, shares: np.ndarray) -> Tensor:
        share = torch.from_numpy(shares)
        in_logarithm = self.lower * (self.upper / self.lower) ** share
        return in_logarithm.where(self.is_log, self.lower.lerp(self.upper, share))

    def shares(self, X: Tensor) -> Tensor:
        """From 0 to 1, in which designs are even."""

        def even(x: Tensor) -> Tensor:
            return x.where(self.is_log, 1.0).log().where(self.is_log, x)

        return (even(X) - even(self.lower)) / (even(self.upper) - even(self.lower))


class _Drawing:
    """Each part depends on some of the inputs, and by unequal amounts."""

    def __init__(self, rng: np.random.Generator, inputs: _Inputs) -> None:
        self._rng, self._inputs, self._d = rng, inputs, len(inputs.lower)
        self._sample = inputs.points(rng.random((500, self._d)))

    def function(self) -> Function:
        rng = self._rng
        kinds = self._powers, self._powers, self._wave, self._ridge, self._peak, self._ratio
        parts = [kinds[kind]() for kind in rng.integers(len(kinds), size=rng.integers(1, 4))]
        inner = (self._sum if rng.random() < 0.55 else self._product)(parts)
        if rng.random() < 0.7:
            return inner
        bends = (
            lambda t: (t / 2).tanh().mul(2).exp(),
            lambda t: t.square().add(1).sqrt(),
            torch.atan,
        )
        bend, standard = bends[rng.integers(len(bends))], self._standardised(inner)
        return lambda X: bend(standard(X))

    def _sum(self, parts: list[Function]) -> Function:
        weights = [10 ** self._rng.uniform(-1, 0) / float(f(self._sample).std()) for f in parts]
        return lambda X: sum(weight * f(X) for weight, f in zip(weights, parts, strict=True))  # type: ignore[return-value]

    def _product(self, parts: list[Function]) -> Function:
        first, *others = parts
        factors = [(self._rng.uniform(0.15, 0.6), self._standardised(f)) for f in others]

        def product(X: Tensor) -> Tensor:
            value = first(X)
            for depth, factor in factors:
                value = value * (1 + depth * factor(X))
            return value

        return product

    def _standardised(self, f: Function) -> Function:
        spread, mean = torch.std_mean(f(self._sample))
        return lambda X: (f(X) - mean) / spread

    def _uniform(self, low: float, high: float) -> Tensor:
        return torch.from_numpy(self._rng.uniform(low, high, self._d))

    def _weights(self) -> Tensor:
        """Of unit length, with either sign, and often with many that are zero."""
        rng, d = self._rng, self._d
        active = d if rng.random() < 0.5 else rng.integers(1, d + 1)
        sizes = np.arange(1, d + 1) ** -rng.uniform(0, 1.5) * (np.arange(d) < active)
        weights = rng.permutation(sizes) * rng.choice([-1, 1], d)
        return torch.from_numpy(weights / np.linalg.norm(weights))

    def _powers(self) -> Function:
        lower, upper = self._inputs.lower, self._inputs.upper
        offsets = upper * 10 ** self._uniform(-1.5, 0.3)
        offsets = offsets * ((lower <= 0) | (self._uniform(0, 1) < 0.5)) - lower.clamp_max(0)
        powers = self._weights() * self._rng.uniform(1, 3)
        decades = ((self._sample + offsets).log10() @ powers).aminmax()
        powers = powers * min(1, _DECADES_IN_A_POWER_LAW / float(decades.max - decades.min))
        return lambda X: (((X + offsets) / (upper + offsets)).log() @ powers).exp()

    def _wave(self) -> Function:
        rates, phases = self._uniform(1.5, 7), self._uniform(0, 2 * np.pi)
        weights, shares = self._weights(), self._inputs.shares
        if self._rng.random() < 0.5:
            return lambda X: (rates * shares(X) + phases).sin() @ weights
        return lambda X: (rates[0] * shares(X) @ weights + phases[0]).sin()

    def _ridge(self) -> Function:
        profiles = torch.tanh, torch.nn.functional.softplus, torch.square, torch.exp
        profile, shift = profiles[self._rng.integers(len(profiles))], self._rng.uniform(-1, 1)
        direction = self._weights() * self._rng.uniform(1.5, 5)
        return lambda X: profile((self._inputs.shares(X) - 0.5) @ direction + shift)

    def _bowl(self) -> Function:
        centre, weights = self._uniform(0.1, 0.9), self._weights().square()
        return lambda X: (self._inputs.shares(X) - centre).square() @ weights

    def _peak(self) -> Function:
        bowl, sharpness = self._bowl(), self._rng.uniform(2, 15)
        profiles = (lambda s: (-s).exp(), lambda s: 1 / (1 + s), lambda s: s)
        profile = profiles[self._rng.integers(len(profiles))]
        return lambda X: profile(sharpness * bowl(X))

    def _ratio(self) -> Function:
        above, below = self._weights(), self._weights().abs()
        floor, level = self._rng.uniform(0.05, 0.5), self._rng.uniform(0, 2)
        shares = self._inputs.shares
        return lambda X: (level + shares(X) @ above) / (floor + shares(X) @ below / below.sum())


def size(number: int, seed: int, gradients: bool) -> tuple[int, int]:
    """The inputs and the runs of that seed's function of this number."""
    rng = np.random.default_rng([seed, number, 0])
    d = _MOST_INPUTS if number % _ONE_IN == _ONE_IN - 1 else int(rng.choice(_DIMENSIONS))
    n = max(6, round(d * 2 * 5 ** rng.random()))
    return d, min(n, _MOST_ROWS // (1 + d) if gradients else 200)


@cache
def task(number: int, seed: int, d: int, n: int) -> Task:
    """A Latin hypercube, and random test points, which reach a little beyond it."""
    rng = np.random.default_rng([seed, number, 1])
    inputs = _Inputs.drawn(rng, d)
    function = _Drawing(rng, inputs).function()
    problem = Problem("generated", function, torch.stack([inputs.lower, inputs.upper]))
    X_test = inputs.points(rng.random((_TEST_POINTS, d)))
    return evaluated(problem, inputs.points(qmc.LatinHypercube(d, seed=rng).random(n)), X_test)
