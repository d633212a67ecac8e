"""A first guess at which inputs, and whether the output, are best read by their logarithms.

It takes the logarithms under which the derivatives are likelier to be constants, as those of a
power law are.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ....data.runs import Runs
from ....support.tensors import TINY, known_mean
from ...likelihood.priors import EVIDENCE, EVIDENCE_PER_ROW, RANGES
from ..region import declared_logarithms, spans_decades
from .transform import Transform, may_warp


class _Evidence(NamedTuple):
    tilt: Tensor  # (B,): that of the output's logarithm if the derivatives favour it, or zero
    for_inputs: Tensor  # (B, d): for each input's logarithm, under that tilt
    rows: Tensor  # (B, d): how many derivatives each input has


def likely_logarithms(runs: Runs, given: Transform) -> Transform:
    """Where a search starts, since the likelihood of a power can have a mode at either end."""
    if not _has_slopes(runs, given):  # nothing speaks against a power law
        return replace(given, powers=(given.floors == 0).double(), tilt=logarithms_tilt(runs))
    evidence = _evidence(runs, given)
    return _with_logarithms(given, evidence, -_benefit_of_the_doubt(evidence))


def evident_logarithms(runs: Runs, given: Transform) -> Transform:
    """Only those that are beyond doubt, for where no search will follow."""
    if not _has_slopes(runs, given):
        return given
    evidence = _evidence(runs, given)
    return _with_logarithms(given, evidence, EVIDENCE + 3 * EVIDENCE_PER_ROW * evidence.rows)


def over_decades(runs: Runs, found: Transform) -> Transform:
    """Only those of the `found` logarithms that a user would have taken by hand, and its gains."""
    is_logged = (spans_decades(runs.X) | declared_logarithms(runs)) & (found.powers < 0.5)
    return replace(found, powers=(~is_logged).double(), tilt=torch.zeros_like(found.tilt))


def _has_slopes(runs: Runs, given: Transform) -> bool:
    return runs.dy is not None and not given.of_inputs().ignores_gradients


def _benefit_of_the_doubt(evidence: _Evidence) -> Tensor:
    """An output that has a logarithm is likely to be a power law of its inputs."""
    return (evidence.tilt != 0)[:, None] * evidence.rows / 2


def _with_logarithms(given: Transform, evidence: _Evidence, needed: Tensor) -> Transform:
    logged = (evidence.for_inputs > needed) & (given.floors[:, 0] != 0)
    return replace(given, powers=(~logged).double()[:, None], tilt=evidence.tilt)


def logarithms_tilt(runs: Runs) -> Tensor:
    """(B,): the tilt at which the warp is `log |y|`; zero for an output that changes its sign."""
    size, sign = runs.y.abs(), runs.y.nanmean(1).sign()
    keeps_its_sign = ~(runs.y * sign[:, None] <= 0).any(1)
    span = size.nan_to_num(0.0).amax(1) / size.nan_to_num(torch.inf).amin(1)
    tilt = (sign * span.log()).clamp(RANGES["tilt"].least, RANGES["tilt"].most)
    return tilt.where(keeps_its_sign & may_warp(runs), 0.0)


def _evidence(runs: Runs, given: Transform) -> _Evidence:
    assert runs.dy is not None
    tilt = logarithms_tilt(runs)
    # A logarithm multiplies a derivative by |x|, or divides it by |y|.
    by_input = runs.X.abs().maximum(given.floors.abs()).where(given.floors != 0, 1.0)
    by_output = 1 / runs.y.abs().where(tilt[:, None] != 0, 1.0)
    by_output = torch.stack([torch.ones_like(by_output), by_output])[..., None]
    factors = torch.stack([by_output.expand(-1, *by_input.shape), by_output * by_input])
    losses = _losses_as_constants(runs.dy, factors)  # [input logged, output logged, B, d]

    without_warp, with_warp = losses.amin(0).sum(-1)
    warps = without_warp - with_warp > EVIDENCE
    plain, logged = torch.where(warps[:, None], losses[:, 1], losses[:, 0])
    return _Evidence(tilt * warps, plain - logged, (~runs.dy.isnan()).sum(1))


def _losses_as_constants(dy: Tensor, factors: Tensor) -> Tensor:
    """Of each input's derivatives, if those times `factors` are a constant and a normal error."""
    slopes, known = dy * factors, ~dy.isnan()
    variances = known_mean((slopes - slopes.nanmean(-2, keepdim=True)).square(), -2)
    round_off = 1e-20 * known_mean(slopes.square(), -2) + TINY
    jacobians = (factors.log() * known).nansum(-2)
    losses = known.sum(1) * (variances + round_off).log() / 2 - jacobians
    return losses * dy.nan_to_num(0.0).any(1)  # zeros say nothing
