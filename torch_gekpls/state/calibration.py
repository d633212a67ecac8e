"""Rescales the variances of the function and of the noise to the errors on held-out runs."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from scipy.special import stdtrit
from torch import Tensor

from ..data.observations import Observations, Sites
from ..solvers.process import VARIANCE_FLOOR
from ..support.tensors import EPS, TINY, in_chunks, known_mean
from .fit import Fit

# The likelihood's own scale counts as so many held-out runs, since a few say little of it.
PRIOR_RUNS = 20
_LEVEL, _NORMAL_QUANTILE = 0.95, 1.959964
_LEAST_FOR_CALIBRATION = 5
_RUNS_FOR_A_QUANTILE = 40  # of which two lie beyond it; the more there are, the more it counts
# The two factors may differ by this much in their logarithms, as a prior's spread: where noise
# dominates, the errors say little of the function's variance, and the reverse.
_RATIO_SPREAD = 0.7
# A variance from r errors is as uncertain as Student's t with these degrees of freedom for each.
# It would be one for normal errors; theirs have the kurtosis of about a Laplace law.
_FREEDOM_PER_RUN, _LEAST_FREEDOM = 0.4, 1.0
# The mean and the scale take two observations first, which is two whole runs without gradients.
_SPENT_ROWS = 2
# A trend that fits the runs exactly leaves no errors to go by, but its predictions have this one.
_ROUND_OFF = 1e-12
_LEAST_SURPRISE = 0.01  # errors further below their variance are no luck: the fit is exact
# A search that spends a share s of the observations on its settings leaves held-out errors that are
# too small by up to (1 - s) to this power, on nine generated functions in ten.
_TUNING_POWER = 3.0
MOST_TUNED_SHARE = 0.8  # beyond it, they say nothing at all
_MOST_INFLATED = 2.0  # of the values' spread; even a model that has learned nothing errs by less


@dataclass(frozen=True)
class HeldOutResiduals:
    """Held-out errors of the standardised values, NaN where there is none, and their variances."""

    errors: Tensor  # (B, r)
    latent: Tensor  # as predicted for the function
    noise: Tensor

    @classmethod
    def of(cls, fit: Fit, held: Observations, X: Tensor, errors: Tensor, variance: Tensor) -> Self:
        """From what a solver gives, which is of the warped values and over the process variance.

        X are those runs as the user gave them. Each counts as one that the network never saw.
        """
        process, scaling, targets = fit.process(), fit.scaling, held.targets[:, 0]
        if fit.network.is_used:
            targets = targets + fit.network.values(held.sites.points)
            errors = errors + fit.network.unseen_errors(held.sites.points, X)
        predicted, slope = scaling.unwarp(targets - errors)
        if scaling.warp is not None:
            errors = scaling.unwarp(targets)[0] - predicted
        parts = variance.clamp_min(0) + VARIANCE_FLOOR, process.row_noise(held)[:, 0]
        return cls(errors, *(part * process.variance[:, None] * slope.square() for part in parts))

    @property
    def mean_square(self) -> Tensor:
        """(B,): of the errors."""
        return known_mean(self.errors.square(), 1)

    @property
    def surprise(self) -> Tensor:
        """(B,): the mean of the squared errors over their variances, which should be one."""
        return known_mean(self.errors.square() / (self.latent + self.noise).clamp_min(TINY), 1)

    def at_new_runs(self, tuned_share: Tensor, runs: int) -> Self:
        """As large as they may be at runs that had no part in the search; `tuned_share` is (B,).

        A few errors that are smaller than the model itself expects may also be luck.
        """
        by_luck = self.surprise.clamp(_LEAST_SURPRISE, 1) ** (-PRIOR_RUNS / (runs + PRIOR_RUNS))
        by_tuning = (1 - tuned_share.clamp_max(MOST_TUNED_SHARE)) ** (-2 * _TUNING_POWER)
        return self._inflated(by_luck * by_tuning)

    def _inflated(self, factor: Tensor) -> Self:
        """With the function's part of each trial's squared errors times that (B,)."""
        most = _MOST_INFLATED**2 / self.mean_square.clamp_min(TINY)
        factor = factor.minimum(most.clamp_min(1))
        share = self.latent / (self.latent + self.noise).clamp_min(TINY)
        return replace(self, errors=self.errors * (1 + (factor[:, None] - 1) * share).sqrt())


def rescaled(fit: Fit, residuals: HeldOutResiduals) -> Fit:
    """One factor on the function's variance, from the errors against it and the noise."""
    return replace(
        fit, calibration=_factor(residuals.errors.square() / (residuals.latent + residuals.noise))
    )


def calibrated(
    fit: Fit, residuals: HeldOutResiduals, sites: Sites, noise_share: Tensor | None = None
) -> Fit:
    """A factor for the function and one for the noise, with an allowance for few runs.

    `noise_share` (B,) is how much of the solver's noise is believed beforehand; by default all.
    """
    share = torch.ones_like(fit.calibration) if noise_share is None else noise_share
    residuals = replace(residuals, noise=residuals.noise * share[:, None])
    squares, latent = (
        residuals.errors.square() + _ROUND_OFF**2,
        residuals.latent.maximum(EPS * fit.parameters.variance.exp()[:, None]),
    )
    logs = torch.linspace(-4, 4, 33, dtype=squares.dtype, device=squares.device)

    def losses(logs: Tensor) -> Tensor:
        """Student's t with four degrees of freedom, so that a few wild runs do not decide."""
        variances = latent[:, None] * logs[..., None].exp() + residuals.noise[:, None]
        ratios = squares[:, None] / variances
        scale = known_mean(ratios.sqrt(), -1).square()[..., None] + TINY
        terms = (variances * scale).log() / 2 + 2.5 * (ratios / scale / 4).log1p()
        return terms.nansum(-1) + (logs / _RATIO_SPREAD).square() / 2

    best = logs[in_chunks(losses, logs[None], squares.numel()).argmin(1)].exp()
    count = squares.isfinite().sum(1)
    factor = _factor(squares / (latent * best[:, None] + residuals.noise), least=3)
    seen = sites.mask()
    free = count - _SPENT_ROWS * seen[:, 0].sum(1) / seen.sum((1, 2)).clamp_min(1)
    freedom = (_FREEDOM_PER_RUN * free).clamp_min(_LEAST_FREEDOM).tolist()
    allowance = squares.new_tensor(
        [stdtrit(nu, (1 + _LEVEL) / 2) / _NORMAL_QUANTILE for nu in freedom]
    )
    return replace(
        fit, calibration=factor * best * allowance.square(), noise_calibration=factor * share
    )


def _factor(ratios: Tensor, least: int = _LEAST_FOR_CALIBRATION) -> Tensor:
    """From squared errors over their variances, (B, r)."""
    count = ratios.isfinite().sum(1)
    rank = (count * _LEVEL).ceil().long().clamp_min(1) - 1
    tail = ratios.sort().values.gather(1, rank[:, None])
    # The mean is thrown by one wild error and the 95% quantile by chance, so take both.
    usual = known_mean(ratios.minimum(10 * tail), 1)
    on_tail = (count / (count + _RUNS_FOR_A_QUANTILE)).clamp_min(0.5)
    factor = usual ** (1 - on_tail) * (tail[:, 0] / _NORMAL_QUANTILE**2) ** on_tail
    return torch.where((count >= least) & (factor > 0), factor, 1.0)
