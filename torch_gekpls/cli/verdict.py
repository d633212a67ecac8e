"""How good a fitted model is, in a few plain lines."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from scipy.stats import binom
from torch import Tensor

from ..fitting.automatic.validation import held_out_count
from ..models.posterior import HeldOut, Posterior
from ..models.surrogate import Surrogate, current
from ..problems import nrmse, relative_error

_LEVEL, _Z95 = 0.95, 1.96
_CHECKED_RUNS = 300  # which tell an error to about 5%
_FEW_RUNS = 10  # with fewer, an error is uncertain by more than a quarter
_CHANCE = 0.01  # of so few intervals covering, if they are right


class _Check(NamedTuple):
    """Arrays are (k, n), with NaN for a run that was not held out."""

    errors: Tensor
    variance: Tensor

    @property
    def runs(self) -> int:
        return int(self.errors.isfinite().any(0).sum())

    @property
    def covered(self) -> float:
        inside = self.errors.square() <= _Z95**2 * self.variance
        return float(inside.sum() / self.errors.isfinite().sum())


def cross_validated(model: Surrogate, seed: int) -> HeldOut:
    """Of `gk.fit`. Where each fold takes a solve, those that the fit itself has made."""
    state = current(model)
    if state.backend.iterates(state.summary):
        residuals = state.cache.held_out or state.held_out_residuals(seed, held_out_count(state))
    else:
        residuals = state.held_out_residuals(seed, _CHECKED_RUNS)
    return Posterior(state).held_out(residuals, noise=True)


def verdict(
    model: Surrogate, left_out: HeldOut, tested: HeldOut | None, warnings: Sequence[str]
) -> Iterator[str]:
    """`tested` is of runs that the model has not seen, if there are any."""
    runs, doubts = current(model).runs, [_gist(warning) for warning in warnings]
    names, n = runs.layout.output_labels(), runs.y.shape[1]
    check = _Check(left_out.error.reshape(n, -1).T, left_out.variance.reshape(n, -1).T)
    if check.runs > 1:
        yield from _errors("cross-validated", model, check, runs.y)
        yield (
            f"95% intervals cover {check.covered:.0%} of the cross-validated values "
            f"({check.runs} runs), to which they were scaled"
        )
    else:
        yield "cross-validated error: unknown, since too few runs can be left out"
    if tested is not None:
        count = len(tested.mean)
        predicted, variance, errors = (part.reshape(count, -1).T for part in tested)
        actual, check = predicted + errors, _Check(errors, variance)
        if runs.layout.is_field:
            yield from _errors("held-out", model, check, actual)
        else:
            for name, ours, theirs in zip(names, predicted, actual, strict=True):
                pair = ours[theirs.isfinite()], theirs[theirs.isfinite()]
                scaled, relative = nrmse(*pair), relative_error(*pair)
                yield f"held-out error of {name}: NRMSE {scaled:.4g}, relative error {relative:.4g}"
        yield f"95% intervals cover {check.covered:.0%} of the held-out values ({count} runs)"
    if check.runs < _FEW_RUNS:
        doubts.append(f"only {check.runs} runs were there to test on, so these figures are rough")
    elif binom.cdf(round(check.covered * check.runs), check.runs, _LEVEL) < _CHANCE:
        doubts.append("the intervals cover too few of the runs, so take them as too narrow")
    yield from [f"doubt: {doubt}" for doubt in dict.fromkeys(doubts)] or ["doubts: none"]


def _errors(kind: str, model: Surrogate, check: _Check, values: Tensor) -> Iterator[str]:
    layout, misses = current(model).runs.layout, check.errors.square().nanmean(1).sqrt()
    spread = (values - values.nanmean(1, keepdim=True)).square().nanmean(1).sqrt()
    # A constant output has only round-off for a spread.
    shares = (misses / spread).where(spread > 1e-12 * values.abs().nanmean(1), 0.0)
    names = layout.output_labels()
    if layout.is_field:
        worst = zip(*shares.nan_to_num(0.0).topk(3), strict=True)
        yield f"{kind} error of {len(names)} outputs: median NRMSE {shares.nanmedian():.3g}"
        yield "the worst: " + ", ".join(f"{names[i]} {share:.3g}" for share, i in worst)
        return
    for name, miss, share in zip(names, misses, shares, strict=True):
        yield (
            f"{kind} error of {name}: typically {miss:.3g}, or {share:.3g} of the spread of its "
            "values (NRMSE: 0 is exact, and 1 no better than a constant)"
        )


def _gist(warning: str) -> str:
    """Its first sentence."""
    return re.split(r"\. (?=[A-Z])", " ".join(warning.split()), maxsplit=1)[0]
