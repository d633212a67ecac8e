"""What a model gets wrong at held-out runs, and what it expects to get wrong elsewhere."""

from typing import NamedTuple

from torch import Tensor

from ...data.known_noise import value_weights
from ...data.runs import Runs
from ...solvers.dense import DenseSolver
from ...solvers.process import VARIANCE_FLOOR
from ...solvers.protocols import Solver
from ...state.calibration import HeldOutResiduals
from ...state.fit import Fit


class Forecast(NamedTuple):
    """Of standardised values, with NaN where there is none."""

    held_out: HeldOutResiduals  # (B, r) each
    elsewhere: Tensor  # (B, q): the variance that it expects over the design region, with the noise

    @staticmethod
    def of(held: HeldOutResiduals, weights: Tensor, elsewhere: Tensor | None = None) -> "Forecast":
        """Runs count by their `weights`.

        In many inputs every run lies at the edge of the others, so those can stand for the region.
        """
        latent, noise = held.latent * weights, held.noise * weights
        held = HeldOutResiduals(held.errors * weights.sqrt(), latent, noise)
        return Forecast(held, latent + noise if elsewhere is None else elsewhere)


def forecast_from_sample(fit: Fit, sample: Runs, probes: Tensor) -> Forecast:
    """By an exact solve."""
    observations = fit.observed(fit.input_transform.runs(sample))
    solver = DenseSolver.solve(observations, fit.process())
    held = HeldOutResiduals.of(fit, observations, sample.X, *solver.held_out())
    weights = value_weights(sample, fit.scaling.spread)
    elsewhere = variance_at(probes, fit, solver)
    return Forecast.of(held, weights, elsewhere)


def forecast_from_blocks(
    fit: Fit, targets: Tensor, errors: Tensor, variances: Tensor, weights: Tensor
) -> Forecast:
    """From the warped `targets` (B, r) that were held out of blocks."""
    predicted, warp_slopes = fit.scaling.unwarp(targets - errors)
    errors = fit.scaling.unwarp(targets)[0] - predicted
    noise = fit.process().value_noise()[:, None].minimum(variances)
    parts = ((variances - noise) * warp_slopes.square(), noise * warp_slopes.square())
    return Forecast.of(HeldOutResiduals(errors, *parts), weights)


def variance_at(probes: Tensor, fit: Fit, solver: Solver, coarse: Tensor | float = 0.0) -> Tensor:
    """(B, q), with the learned noise. `coarse` is a coarse model's part of the scaled values."""
    x, process = fit.inputs(probes), solver.process
    latent = (solver.variance(x).clamp_min(0) + VARIANCE_FLOOR) * process.variance[:, None]
    _, warp_slopes = fit.scaling.unwarp(solver.mean.values(x) + coarse)
    return (latent + process.value_noise()[:, None]) * warp_slopes.square()
