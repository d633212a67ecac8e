"""The one criterion for candidates: the error that each expects of itself at a new run.

It is the root of the model's own variance in the values' units, averaged over the design region.
Unlike a held-out error, that also sees where there are no runs: a warp that grows just beyond
them, or a logarithm that leaves a hole among them.
"""

from typing import NamedTuple

from torch import Tensor

from ...data.runs import Runs
from ...solvers.dense import DenseSolver
from ...solvers.process import VARIANCE_FLOOR
from ...state.calibration import HeldOutResiduals
from ...state.fit import Fit
from ...support.tensors import TINY, known_mean

# The likelihood's own scale counts as so many held-out runs, since a few say little of it.
_PRIOR_RUNS = 20
_ROUND_OFF = 1e-13  # of a standardised value


class Forecast(NamedTuple):
    """Of standardised values, with the noise; NaN where there is none."""

    errors: Tensor  # (B, r), of held-out runs
    variances: Tensor  # (B, r): what the model expected of their squares
    elsewhere: Tensor  # (B, q): and what it expects over the design region


def expected_error(forecast: Forecast, optimism: Tensor) -> Tensor:
    """(B,). `optimism` is the factor by which a search has flattered squared errors."""
    surprises = forecast.errors.square() / forecast.variances.clamp_min(TINY)
    count = surprises.isfinite().sum(1)
    surprise, weight = known_mean(surprises, 1), count / (count + _PRIOR_RUNS)
    # The first alone would forgive much of a model whose nugget serves as a noise.
    overconfidence = (surprise**weight).maximum(surprise * weight)
    variance = known_mean(forecast.elsewhere, 1) * overconfidence * optimism
    return variance.sqrt() + _ROUND_OFF


def forecast_from_sample(fit: Fit, sample: Runs, probes: Tensor) -> Forecast:
    observations = fit.observed(fit.input_transform.runs(sample))
    process = fit.process()
    solver = DenseSolver.solve(observations, process)
    held = HeldOutResiduals.of(fit, observations, sample.X, *solver.held_out())

    x = fit.inputs(probes)
    latent = (solver.variance(x).clamp_min(0) + VARIANCE_FLOOR) * process.variance[:, None]
    _, warp_slopes = fit.scaling.unwarp(solver.mean.values(x))
    elsewhere = (latent + process.value_noise()[:, None]) * warp_slopes.square()
    return Forecast(held.errors, held.latent + held.noise, elsewhere)


def forecast_from_blocks(fit: Fit, targets: Tensor, errors: Tensor, variances: Tensor) -> Forecast:
    """From the warped `targets` (B, r) that were held out of blocks.

    In many inputs every run lies at the edge of the others, so those stand for the region too.
    """
    predicted, warp_slopes = fit.scaling.unwarp(targets - errors)
    variances = variances * warp_slopes.square()
    return Forecast(fit.scaling.unwarp(targets)[0] - predicted, variances, variances)
