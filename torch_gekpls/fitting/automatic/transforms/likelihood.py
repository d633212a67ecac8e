"""The likelihood of transformed runs, times the transforms' Jacobian.

This is after Box and Cox (1964), and Snelson, Rasmussen and Ghahramani (2004). Both transforms
keep the range of their data, so that they leave the trend's flat prior as it is.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....data.input_transform import InputTransform
from ....data.observations import Observations
from ....data.runs import Runs
from ....data.scaling import Scaling
from ....data.warping import Warp
from ....support.tensors import TINY, map_tensors, take_rows
from ...likelihood.block_derivatives import BlockDerivatives, Effect
from ...likelihood.block_likelihood import BlockLikelihood
from ...likelihood.blocks import along
from ...likelihood.posterior_mode import Named
from ...likelihood.scoring import Evaluation
from ...likelihood.search import Search
from .transform import Transform

# The transforms are smooth and cheap, so their own derivatives are differences over this step.
_STEP = 1e-6


class _Moving(NamedTuple):
    """A quantity, and the rate at which a parameter changes it."""

    value: Tensor
    rate: Tensor

    @staticmethod
    def of(pair: Tensor) -> "_Moving":
        """From its values at the parameter, and one step on."""
        return _Moving(pair[0], (pair[1] - pair[0]) / _STEP)


class _Transformed(NamedTuple):
    """The likelihood of the transformed blocks, and the rates at which those change."""

    at: BlockLikelihood
    jacobian: Tensor  # (B,), its logarithm
    points_by_power: Tensor  # (·, b, d)
    log_slopes_by_power: Tensor
    values_by_tilt: Tensor  # (·, 1, b)
    log_slopes_by_tilt: Tensor


class TransformLikelihood:
    """`search` is of the runs under `start`. Its blocks are transformed anew at each call."""

    def __init__(
        self, runs: Runs, start: Transform, search: Search, free: dict[str, Tensor]
    ) -> None:
        blocks = search.data.blocks
        self._search, self._free = search, free
        self._start = map_tensors(start, blocks.each)
        _, unwarped = replace(start, tilt=0 * start.tilt).observed(runs)
        self._plain = unwarped.take(blocks.runs)

        # After each block's own come the two ends of the range, which the transforms keep.
        values = Scaling.of(runs).values(runs.y).nan_to_num(0.0)
        ends = blocks.each(torch.stack([values.amin(1), values.amax(1)], 1))
        self._values_twice = torch.cat([self._plain.targets[:, 0], ends], 1).repeat(2, 1)
        box = runs.X if runs.bounds is None else runs.bounds
        box = torch.stack([box.amin(1), box.amax(1)], 1)
        box = blocks.each(InputTransform(start.floors).above_floors(box))
        self._X = torch.cat([take_rows(runs.X, blocks.runs).flatten(0, 1), box], 1)

        self._log_factors_at_start = self._inputs(self._start.powers[:, 0])[1].value
        self._jacobian_at_start = torch.zeros_like(start.tilt)
        if "scales" in search.free:
            unbent = self._inputs(torch.ones_like(self._start.powers[:, 0]))[1].value
            seen = self._plain.sites.mask()[:, 1:]
            logs = (self._log_factors_at_start - unbent).mT[:, : seen.shape[1]]
            self._jacobian_at_start = blocks.total((logs * seen).sum((1, 2)))

    def __call__(self, parameters: Named) -> Evaluation:
        here = self.transformed(parameters)

        def derivatives() -> tuple[Tensor, Tensor]:
            own = BlockDerivatives(here.at)
            effects = own.effects(self._search.free)
            return own.total(effects + [_effect(name, here, own) for name in self._free])

        return here.at.loss - here.jacobian, derivatives

    def transformed(self, parameters: Named) -> _Transformed:
        data, plain = self._search.data, self._plain
        each, slopes = data.blocks.each, plain.sites.slots - 1
        values, log_warp_slopes = self._values(each(parameters["tilt"]))
        # The logarithm of the factor that each row gets, (·, slots, b).
        logs = log_warp_slopes.value.expand_as(plain.targets).clone()
        points = points_by_power = log_slopes_by_power = plain.sites.points
        if "powers" in self._free:
            free = each(self._free["powers"])[:, None]
            bent, log_factors = self._inputs(each(parameters["powers"]))
            points = bent.value.where(free, points)
            logs[:, 1:] += ((log_factors.value - self._log_factors_at_start) * free).mT[:, :slopes]
            points_by_power, log_slopes_by_power = bent.rate, log_factors.rate
        logs[:, 1:] += each(parameters["gain"])[..., None]

        targets = torch.cat([values.value, (plain.targets * logs.exp())[:, 1:]], 1)
        sites = replace(plain.sites, points=points)
        noise = None if plain.noise is None else plain.noise * (2 * logs).exp()
        seen = along(Observations(sites, targets * sites.mask(), noise), self._search.span)
        # In a projected block, every row of a run has the same factor.
        jacobian = data.blocks.total((logs[:, : seen.sites.slots] * seen.sites.mask()).sum((1, 2)))
        return _Transformed(
            BlockLikelihood(replace(data, observations=seen), parameters),
            jacobian + self._jacobian_at_start,
            points_by_power,
            log_slopes_by_power,
            values.rate,
            log_warp_slopes.rate,
        )

    def _inputs(self, powers: Tensor) -> tuple[_Moving, _Moving]:
        """The points, and the logarithm of the factor on each derivative."""
        floors = self._start.floors
        powers = torch.stack([powers, powers + _STEP])[:, :, None]
        bent, slopes = InputTransform(floors, powers).curve(self._X)
        box = bent[:, :, -2:]
        width = box.diff(dim=2).abs().clamp_min(TINY)
        # A negative input runs the other way once it is bent, and its derivatives with it.
        side = 1 - 2 * ((floors < 0) & (self._start.powers == 1))
        points = side * (bent - box.mean(2, keepdim=True)) / width
        log_factors = (width / slopes.abs()).log()
        return _Moving.of(points[:, :, :-2]), _Moving.of(log_factors[:, :, :-2])

    def _values(self, tilt: Tensor) -> tuple[_Moving, _Moving]:
        """The values, and the logarithm of their slope in the plain ones."""
        values = self._values_twice
        tilt = torch.cat([tilt, tilt + _STEP])[:, 0]
        warp = Warp.tilted(values[:, -2:], tilt, torch.full_like(tilt, 2.0))
        warped = warp.forward(values)
        size = (values[:, -2:].diff() / warped[:, -2:].diff()).nan_to_num(1.0)

        def moving(twice: Tensor) -> _Moving:
            return _Moving.of(twice.unflatten(0, (2, -1))[:, :, None, :-2])

        return moving(warped * size), moving((warp.slope(values) * size).log())


def _effect(name: str, here: _Transformed, own: BlockDerivatives) -> Effect:
    """Of one group of the transform's parameters: on the rows, their noise and the Jacobian."""
    observations = here.at.data.observations
    rates = _log_factor_rates(name, here) * observations.sites.mask()[:, None]
    changes = rates * observations.targets[:, None]
    if name == "tilt":
        changes[:, 0, :1] = here.values_by_tilt * observations.sites.mask()[:, :1]
    effect = own.inputs(here.points_by_power, changes) if name == "powers" else own.targets(changes)
    effect = effect._replace(gradient=effect.gradient - rates.sum((2, 3)))
    if observations.noise is None:
        return effect
    by_noise = own.known_noise(2 * rates * observations.noise[:, None])
    gradient, on_fitted = effect.gradient + by_noise.gradient, effect.on_fitted + by_noise.on_fitted
    return Effect(gradient, on_fitted, effect.on_targets)


def _log_factor_rates(name: str, here: _Transformed) -> Tensor:
    """(·, P, slots, b): how fast each parameter grows the logarithm of each row's factor."""
    targets = here.at.data.observations.targets
    if name == "tilt":
        return here.log_slopes_by_tilt.expand_as(targets)[:, None]
    if name == "gain":
        return pad(torch.ones_like(targets[:, None, 1:]), (0, 0, 1, 0))
    if targets.shape[1] == 1:
        return torch.zeros_like(here.log_slopes_by_power.mT[:, :, None])
    return pad(here.log_slopes_by_power.diag_embed().permute(0, 2, 3, 1), (0, 0, 1, 0))
