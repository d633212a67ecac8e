"""Which rows a run becomes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from ...data.observations import Observations, observe
from ...data.runs import Runs
from ...kernels.pls import local_coefficients
from ...state.fit import Fit
from ...state.parts import Facts, Observer, summary
from ...state.settings import AUTO, Settings

_AUTO_STEPS = (1e-6, 1e-4, 1e-2, 1e-1)
_AUTO_EXTRA_POINTS = (1, 2, 3, 5, 10, 20, 50)
_AUTO_ROWS = 2000
_PAPER_EXTRA_POINTS = 5


class Values(Observer):
    """The value alone, of runs that have no more."""

    def observe(self, runs: Runs, fit: Fit) -> Observations:
        return fit.observed(fit.input_transform.runs(runs))

    def slots(self, runs: Runs, fit: Fit) -> int:
        return 1


class AllDerivatives(Values):
    """The value and the d derivatives."""

    def slots(self, runs: Runs, fit: Fit) -> int:
        return 1 if fit.input_transform.ignores_gradients else 1 + runs.X.shape[-1]


@dataclass(frozen=True)
class LargestDerivatives(Observer):
    """The value, and the `count` derivatives with the largest local PLS coefficients."""

    count: int | str | None
    threshold: float | None

    def _counts(self, runs: Runs) -> list[int]:
        _, n, d = runs.X.shape
        if self.count == AUTO:
            most = max(_PAPER_EXTRA_POINTS, _AUTO_ROWS // n - 1)
            return sorted({min(m, d) for m in (*_AUTO_EXTRA_POINTS, d) if min(m, d) <= most})
        if self.count is not None:
            return [int(self.count)]
        return [min(_PAPER_EXTRA_POINTS, d) if self.threshold is None else d]

    def prepare(self, runs: Runs, fit: Fit) -> Fit:
        return fit.choosing(extra_points=torch.full_like(fit.levels, self._counts(runs)[-1]))

    def candidates(self, runs: Runs) -> dict[str, Sequence[float]]:
        return {"extra_points": self._counts(runs)} if self.count == AUTO else {}

    def observe(self, runs: Runs, fit: Fit) -> Observations:
        counts = fit.choices.extra_points
        coefficients = local_coefficients(fit.scaling.gradients(runs)).nan_to_num(-1.0)
        # Rounding makes slopes that are equal but for round-off tie, in any units.
        largest, axes = coefficients.float().topk(int(counts.max()))
        chosen = torch.arange(axes.shape[-1], device=axes.device) < counts.view(-1, 1, 1)
        chosen = chosen & (largest >= (self.threshold or 0.0))
        m = int(chosen.sum(-1).max())
        return observe(runs, fit.scaling, axes[..., :m].mT.contiguous(), chosen[..., :m].mT)

    def slots(self, runs: Runs, fit: Fit) -> int:
        if self.threshold is None:
            return 1 + self._counts(runs)[-1]
        return self.observe(runs, fit).sites.slots

    def facts(self, fit: Fit) -> Facts:
        threshold = {} if self.threshold is None else {"threshold": self.threshold}
        return {"extra_points": summary(fit.choices.extra_points), **threshold}


@dataclass(frozen=True)
class TaylorPoints(Observer):
    """A point at distance `step` in place of each of `derivatives`; with None, its limit."""

    derivatives: Observer
    step: float | str | None

    def prepare(self, runs: Runs, fit: Fit) -> Fit:
        if (first := _AUTO_STEPS[0] if self.step == AUTO else self.step) is not None:
            fit = fit.choosing(step=torch.full_like(fit.calibration, float(first)))
        return self.derivatives.prepare(runs, fit)

    def candidates(self, runs: Runs) -> dict[str, Sequence[float]]:
        own: dict[str, Sequence[float]] = {"step": _AUTO_STEPS} if self.step == AUTO else {}
        return self.derivatives.candidates(runs) | own

    def observe(self, runs: Runs, fit: Fit) -> Observations:
        exact, step = self.derivatives.observe(runs, fit), fit.choices.step
        if step is None or exact.sites.slots == 1:
            return exact
        return replace(exact, sites=replace(exact.sites, step=step.view(-1, 1, 1, 1)))

    def slots(self, runs: Runs, fit: Fit) -> int:
        return self.derivatives.slots(runs, fit)

    def copies(self, settings: Settings) -> int:
        """Autograd holds several matrices while it differentiates the differences."""
        return 1 if self.step is None else 2 if settings.kernel == "gaussian" else 8

    def facts(self, fit: Fit) -> Facts:
        return self.derivatives.facts(fit) | {"step": summary(fit.choices.step)}
