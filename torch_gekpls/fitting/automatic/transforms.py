"""The inputs' powers, the output's warp and single gains, as parameters of the posterior.

The likelihood is that of the transformed runs, times the transforms' Jacobian (Box and Cox, 1964;
Snelson, Rasmussen and Ghahramani, 2004). Both transforms keep the range of their data, so that
they leave the trend's flat prior as it is.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...data.input_transform import InputTransform
from ...data.observations import Observations, observe
from ...data.runs import Runs
from ...data.scaling import Scaling
from ...data.warping import Warp
from ...support.tensors import TINY, known_mean, map_tensors, take_rows
from ..constants import (
    EVIDENCE,
    EVIDENCE_PER_ROW,
    FLOOR,
    FLOOR_ABOVE_ZERO,
    LEAST_SPAN,
    RANGES,
    RESOLUTION,
    ROWS_PER_TERM,
)
from ..likelihood.block_derivatives import BlockDerivatives
from ..likelihood.block_likelihood import BlockLikelihood
from ..likelihood.blocks import along
from ..likelihood.posterior_mode import Mode, Named, chosen, posterior_mode
from ..likelihood.scoring import Evaluation
from ..likelihood.search import Search, best_start

# The transforms are smooth and cheap, so their own derivatives are differences over this step.
_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Transform:
    """With powers of one, a tilt of zero and gains of one, the runs are as given."""

    floors: Tensor  # (B, 1, d); zero for an input that cannot take a power
    powers: Tensor  # (B, 1, d)
    gains: Tensor  # (B, 1, d)
    tilt: Tensor  # (B,), as in `Warp.tilted`

    @staticmethod
    def identity(runs: Runs, gains: Tensor) -> "Transform":
        X, box = runs.X, runs.X if runs.bounds is None else torch.cat([runs.X, runs.bounds], 1)
        sign = (box >= 0).all(1, keepdim=True).double() - (box <= 0).all(1, keepdim=True).double()
        least = X.abs().where(X != 0, torch.inf).amin(1, keepdim=True)
        floor = (
            least * X.new_tensor([FLOOR, FLOOR_ABOVE_ZERO])[(box == 0).any(1, keepdim=True).long()]
        )
        spans = X.abs().amax(1, keepdim=True) > LEAST_SPAN * least
        floors = (sign * floor).where(spans, 0.0)
        return Transform(floors, torch.ones_like(floors), gains, torch.zeros_like(X[:, 0, 0]))

    @property
    def count(self) -> Tensor:
        """How many of the inputs and the output it bends, (B,)."""
        return (self.powers != 1).sum((1, 2)) + (self.tilt != 0)

    def of_inputs(self) -> InputTransform:
        bent = self.powers != 1
        return InputTransform(self.floors * bent, self.powers * bent, self.gains)

    def observed(self, runs: Runs) -> tuple[Scaling, Observations]:
        seen = self.of_inputs().runs(runs)
        scaling = Scaling.of(seen)
        values = scaling.values(runs.y).nan_to_num(0.0)
        warp = Warp.tilted(values, self.tilt, torch.full_like(self.tilt, 2.0))
        scaling = replace(scaling, warp=warp.parameters)
        return scaling, observe(seen, scaling)

    def towards_logarithms(self, runs: Runs, is_final: bool = False) -> "Transform":
        """Where a search starts, since the likelihood of a power can have a mode at either end.

        It takes the logarithms under which the derivatives are likelier to be constants. If the
        output has one, a power law gets the benefit of the doubt, as it does without derivatives;
        but not if no search will follow, and the choice `is_final`.
        """
        y, sign = runs.y.abs(), runs.y.nanmean(1).sign()
        span = y.nan_to_num(0.0).amax(1) / y.nan_to_num(torch.inf).amin(1)
        signed = ~(runs.y * sign[:, None] <= 0).any(1) & _may_warp(runs)
        tilt = (sign * span.log()).clamp(*RANGES["tilt"][:2]).where(signed, 0.0)
        if runs.dy is None or self.of_inputs().ignores_gradients:
            return (
                self if is_final else replace(self, powers=(self.floors == 0).double(), tilt=tilt)
            )
        size = runs.X.abs().maximum(self.floors.abs()).where(self.floors != 0, 1.0)
        outputs = torch.stack([torch.ones_like(y), 1 / y.where(signed[:, None], 1.0)])[..., None]
        factors = torch.stack([outputs.expand(-1, *size.shape), outputs * size])
        slopes, known = runs.dy * factors, ~runs.dy.isnan()
        variances = known_mean((slopes - slopes.nanmean(-2, keepdim=True)).square(), -2)
        least = 1e-20 * known_mean(slopes.square(), -2) + TINY  # less is round-off
        jacobians = (factors.log() * known).nansum(-2)
        losses = known.sum(1) * (variances + least).log() / 2 - jacobians
        losses = losses * runs.dy.nan_to_num(0.0).any(1)
        warps = losses.amin(0).sum(-1).diff(dim=0)[0] < -EVIDENCE
        plain, logged = torch.where(warps[:, None], losses[:, 1], losses[:, 0])
        doubt = (
            -EVIDENCE - 3 * EVIDENCE_PER_ROW * known.sum(1)
            if is_final
            else warps[:, None] * known.sum(1) / 2
        )
        logged = (logged < plain + doubt) & (self.floors[:, 0] != 0)
        return replace(self, powers=(~logged).double()[:, None], tilt=tilt * warps)


class _Transformed(NamedTuple):
    """The likelihood of the transformed blocks, and the rates at which those change."""

    at: BlockLikelihood
    jacobian: Tensor  # (B,), its logarithm
    moves: Tensor  # (·, b, d): of the points, in each input's power
    on_slopes: Tensor  # and of the logarithms of the derivatives
    on_values: Tensor  # (·, 1, b): of the values, in the tilt
    on_all: Tensor  # and of the logarithms of the derivatives


class TransformSearch:
    """`search` is of the runs under `start`. Its blocks are transformed anew at each step."""

    def __init__(self, runs: Runs, start: Transform, search: Search, doubted: Tensor) -> None:
        """`doubted` (B, d) are the inputs whose gains may move."""
        self._start, self._search, blocks = start, search, search.data.blocks
        d, slots = runs.X.shape[-1], search.data.observations.sites.slots
        self._own = map_tensors(start, blocks.each)
        scaling = Scaling.of(runs)
        values = scaling.values(runs.y).nan_to_num(0.0)
        self._plain = replace(start, tilt=0 * start.tilt).observed(runs)[1].take(blocks.runs)
        # After each block's own come the two ends of the range, which the transforms keep.
        ends = blocks.each(torch.stack([values.amin(1), values.amax(1)], 1))
        self._values_twice = torch.cat([self._plain.targets[:, 0], ends], 1).repeat(2, 1)
        box = runs.X if runs.bounds is None else runs.bounds
        box = torch.stack([box.amin(1), box.amax(1)], 1)
        box = blocks.each(InputTransform(start.floors).above_floors(box))
        self._X = torch.cat([take_rows(runs.X, blocks.runs).flatten(0, 1), box], 1)
        self._factors_at_start = self._inputs(self._own.powers[:, 0])[1][0]

        self._offset = torch.zeros_like(start.tilt)  # the Jacobian of the start's own powers
        free = {"tilt": (_may_warp(runs) & (values.amax(1) > values.amin(1)))[:, None]}
        free["gain"] = (
            search.data.blocks.total(self._plain.sites.mask()[:, 1:].sum((1, 2)))[:, None] > 0
        )
        if "scales" in search.free:
            enough = search.rows[:, None] >= ROWS_PER_TERM * d
            free |= {"powers": (start.floors[:, 0] != 0) & enough, "gains": doubted & (slots > 1)}
            logs = (
                self._factors_at_start - self._inputs(torch.ones_like(self._own.powers[:, 0]))[1][0]
            )
            seen = self._plain.sites.mask()[:, 1:]
            self._offset = blocks.total((logs.mT[:, : slots - 1] * seen).sum((1, 2)))
        self._free = {name: moves for name, moves in free.items() if moves.any()}

    def likeliest(self, plain: Mode) -> tuple[Transform, Named, Tensor]:
        """With the process's parameters there, and whether it has evidence over `plain`."""
        start, search, zero = self._start, self._search, 0 * self._start.gains[:, 0]
        own = {"powers": start.powers[:, 0], "tilt": start.tilt[:, None]}
        own |= {"gain": zero[:, :1], "gains": zero}
        first = plain.parameters | own
        if start.count.any():
            fresh = search.starts()[0] | own
            fresh = best_start([(fresh, self.transformed(fresh).at)])
            first = chosen(start.count > 0, fresh, first)
        free = search.free | self._free
        mode = posterior_mode(self.likelihood, first, free, search.rows, search.ranges)
        needed = EVIDENCE + EVIDENCE_PER_ROW * search.rows
        best = _snapped(mode, needed[:, None])
        powers, logs = best["powers"].clamp(0, 1)[:, None], (best["gain"] + best["gains"])[:, None]
        found = Transform(start.floors, powers, start.gains * logs.exp(), best["tilt"][:, 0])
        moved = found.count + (logs != 0).any(-1)[:, 0]
        evident = plain.loss - mode.loss > needed + EVIDENCE * moved
        if search.span is not None:  # other powers have another span, so the losses do not compare
            evident |= (powers != 1).any(-1)[:, 0]
        return (
            found,
            {name: mode.parameters[name] for name in plain.parameters},
            evident & (moved > 0),
        )

    def likelihood(self, parameters: Named) -> Evaluation:
        at, jacobian, moves, on_slopes, on_values, on_all = self.transformed(parameters)

        def derivatives() -> tuple[Tensor, Tensor]:
            own, targets = BlockDerivatives(at), at.data.observations.targets
            effects, seen = own.effects(self._search.free), at.data.observations.sites.mask()
            for name in self._free:
                if name == "tilt":
                    changes = torch.cat([on_values * seen[:, :1], on_all * targets[:, 1:]], 1)
                    effect, by = own.targets(changes[:, None]), (on_all * seen).sum((1, 2))[:, None]
                elif name == "gain":
                    effect = own.targets(pad(targets[:, None, 1:], (0, 0, 1, 0)))
                    by = seen[:, 1:].sum((1, 2))[:, None]
                elif name == "powers":
                    changes, by = _of_each_input(on_slopes.mT, targets, seen)
                    effect = own.inputs(moves, changes)
                else:
                    changes, by = _of_each_input(torch.ones_like(moves.mT), targets, seen)
                    effect = own.targets(changes)
                effects.append(effect._replace(gradient=effect.gradient - by))
            return own.total(effects)

        return at.loss - jacobian, derivatives

    def transformed(self, parameters: Named) -> _Transformed:
        data, plain, each = self._search.data, self._plain, self._search.data.blocks.each
        (values, on_values), (logs, on_all) = self._values(each(parameters["tilt"]))
        logs, points = logs.expand_as(plain.targets).clone(), plain.sites.points
        moves = on_slopes = points
        if "powers" in self._free:
            free = each(self._free["powers"])[:, None]
            (bent, moves), (factors, on_slopes) = self._inputs(each(parameters["powers"]))
            points = bent.where(free, points)
            logs[:, 1:] += ((factors - self._factors_at_start) * free).mT[:, : logs.shape[1] - 1]
        logs[:, 1:] += each(parameters["gain"] + parameters["gains"])[:, : logs.shape[1] - 1, None]
        targets = torch.cat([values, (plain.targets * logs.exp())[:, 1:]], 1) * plain.sites.mask()
        seen = replace(plain, sites=replace(plain.sites, points=points), targets=targets)
        seen = along(seen, self._search.span)
        # In a projected block, every row of a run has the same factor.
        jacobian = data.blocks.total((logs[:, : seen.sites.slots] * seen.sites.mask()).sum((1, 2)))
        at = BlockLikelihood(replace(data, observations=seen), parameters)
        return _Transformed(at, jacobian + self._offset, moves, on_slopes, on_values, on_all)

    def _inputs(self, powers: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The points, and the logarithm of the factor on each derivative, with their rates."""
        floors, powers = self._own.floors, torch.stack([powers, powers + _STEP])[:, :, None]
        bent, slopes = InputTransform(floors, powers).curve(self._X)
        box = bent[:, :, -2:]
        width = box.diff(dim=2).abs().clamp_min(TINY)
        # A negative input runs the other way once it is bent, and its derivatives with it.
        side = 1 - 2 * ((floors < 0) & (self._own.powers == 1))
        parts = side * (bent - box.mean(2, keepdim=True)) / width, (width / slopes.abs()).log()
        return [_with_rate(part[:, :, :-2]) for part in parts]

    def _values(self, tilt: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The values, and the logarithm of their slope in the plain ones, with their rates."""
        tilt, values = torch.cat([tilt, tilt + _STEP])[:, 0], self._values_twice
        warp = Warp.tilted(values[:, -2:], tilt, torch.full_like(tilt, 2.0))
        warped = warp.forward(values)
        size = (values[:, -2:].diff() / warped[:, -2:].diff()).nan_to_num(1.0)
        parts = warped * size, (warp.slope(values) * size).log()
        return [_with_rate(part.unflatten(0, (2, -1))[:, :, None, :-2]) for part in parts]


def _with_rate(pair: Tensor) -> tuple[Tensor, Tensor]:
    return pair[0], (pair[1] - pair[0]) / _STEP


def _of_each_input(logs: Tensor, targets: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """How the targets and the Jacobian change, if each input's derivatives grow by `logs`."""
    if targets.shape[1] == 1:
        return torch.zeros_like(logs[:, :, None]), torch.zeros_like(logs[..., 0])
    changes = (logs * targets[:, 1:]).mT.diag_embed().permute(0, 2, 3, 1)
    return pad(changes, (0, 0, 1, 0)), (logs * seen[:, 1:]).sum(-1)


def _may_warp(runs: Runs) -> Tensor:
    """A gradient is warped by its own value, so it needs one."""
    if runs.dy is None:
        return torch.ones_like(runs.y[:, 0], dtype=torch.bool)
    return (runs.y.isfinite() | runs.dy.isnan().all(-1)).all(1)


def _snapped(mode: Mode, evidence: Tensor) -> Named:
    """With no tilt or gain, and a power of one or else zero, wherever the posterior allows.

    The others then move to their mean given those, under Laplace's approximation.
    """
    own, variances = mode.parameters, mode.split(mode.covariance.diagonal(0, 1, 2))
    targets = {name: torch.full_like(own[name], torch.nan) for name in mode.widths}
    for name, end in (("tilt", 0), ("gain", 0), ("powers", 0), ("powers", 1)):
        if name in targets:
            near = (own[name] - end).square() <= 2 * evidence * variances[name]
            near |= (own[name] - end).abs() < RESOLUTION
            targets[name] = targets[name].masked_fill(near, end)
    target, vector = (torch.cat([x[name] for name in mode.widths], 1) for x in (targets, own))
    pinned, shift = ~target.isnan(), (target - vector).nan_to_num(0.0)
    among = mode.covariance * (pinned[:, None] & pinned[..., None])
    among = among + (~pinned + 1e-12 * among.diagonal(0, 1, 2) + TINY**0.5).diag_embed()
    pull = mode.covariance @ torch.linalg.solve_ex(among, shift[..., None]).result
    return own | mode.split(torch.where(pinned, target, vector + pull[..., 0].nan_to_num(0.0)))
