"""The six models of Bouhlel and Martins' paper."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..data.observations import Observations, observe
from ..data.runs import check_runs, is_learned
from ..fitting.objective import THETA, Objective
from ..fitting.search import refine
from ..kernels.pls import local_coefficients
from ..solvers.dense import dense_elements
from ..support.checks import ArrayLike, one_of
from ..support.tensors import plain_tensors
from .direct import FullGradient
from .settings import AUTO, Settings
from .surrogate import Surrogate, summary
from .weighting import PerInput, Projected

_AUTO_STEPS = (1e-6, 1e-4, 1e-2, 1e-1)
_AUTO_EXTRA_POINTS = (1, 2, 3, 5, 10, 20, 50)
_AUTO_ROWS = 2000
_PAPER_EXTRA_POINTS = 5


@plain_tensors()
def _build(
    model: Surrogate,
    X: ArrayLike,
    y: ArrayLike,
    bounds: ArrayLike,
    noise: ArrayLike,
    gradients: tuple[ArrayLike, ArrayLike] | None = None,
    **options: Any,
) -> None:
    dy, gradient_noise = gradients or (None, None)
    if gradients and dy is None:
        raise ValueError(
            f"dy is None, but {type(model).__name__} needs gradients; without them use Kriging "
            "or KPLS"
        )
    runs = check_runs(X, y, dy, bounds=bounds, noise=noise, gradient_noise=gradient_noise)
    model._setup(
        runs,
        Settings(
            learn_noise=is_learned(noise),
            learn_gradient_noise=is_learned(gradient_noise),
            **options,
        ),
    )


class Kriging(PerInput):
    """Kriging on values, with a length scale for each input.

    Args:
        X: points `(..., n, d)`. Leading dimensions are independent trials.
        y: values `(..., n)`, or `(..., n, k)` for k independent outputs.
        bounds: `(2, d)`, lower then upper; by default the range of X.
        kernel: `"gaussian"` or `"matern52"`.
        trend: `"constant"`, `"linear"` or `"quadratic"`.
        noise: None, `"learn"`, or known variances that broadcast to y.
        memory_limit_gb: larger jobs are refused; by default half of the device's memory.
    """

    def __init__(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        bounds: ArrayLike = None,
        kernel: str = "gaussian",
        trend: str = "constant",
        noise: ArrayLike = None,
        memory_limit_gb: float | None = None,
    ) -> None:
        _build(
            self, X, y, bounds, noise, kernel=kernel, trend=trend, memory_limit_gb=memory_limit_gb
        )


class KPLS(Projected):
    """Kriging whose d length scales come from a few PLS components.

    Args:
        n_components: 1 to d, or `"auto"`; by default `min(3, d)`.

    The other arguments are those of `Kriging`.
    """

    def __init__(
        self,
        X: ArrayLike,
        y: ArrayLike,
        n_components: int | str | None = None,
        *,
        bounds: ArrayLike = None,
        kernel: str = "gaussian",
        trend: str = "constant",
        noise: ArrayLike = None,
        memory_limit_gb: float | None = None,
    ) -> None:
        _build(
            self,
            X,
            y,
            bounds,
            noise,
            kernel=kernel,
            trend=trend,
            n_components=n_components,
            memory_limit_gb=memory_limit_gb,
        )


class KPLSK(KPLS):
    """KPLS, then one refinement of all d length scales from its optimum. Arguments as for
    `KPLS`.
    """

    def _kernel_weights(self) -> None:
        return None

    def _optimum(
        self, objective: Objective, theta: Tensor, seed: int, restarts: int, steps: int
    ) -> Tensor:
        mixing = self._component_weights().square()
        projected = replace(objective, family=replace(objective.family, mixing=mixing))
        vector = super()._optimum(projected, theta, seed, restarts, steps)
        eta = projected.family.process(vector).precision / 2
        return refine(objective, torch.cat([eta.log(), vector[:, THETA.stop :]], 1), steps)


class _Stepped(Surrogate):
    """Observes derivatives through Taylor points, if the settings have a step."""

    step: Tensor | None

    def _register_choices(self) -> None:
        super()._register_choices()
        step = self._settings.step
        first = _AUTO_STEPS[0] if step == AUTO else step
        self.register_buffer(
            "step", None if first is None else torch.full_like(self.calibration, float(first))
        )

    def _steps(self) -> Tensor | None:
        return None if self.step is None else self.step.view(-1, 1, 1, 1).clone()

    def _observe(self) -> Observations:
        return observe(self._runs, self.scaling, step=self._steps())

    def _require_memory(self) -> None:
        B, n, _ = self._runs.X.shape
        # Autograd holds several matrices while it differentiates the Taylor differences.
        copies = (
            1 if self._settings.step is None else 2 if self._settings.kernel == "gaussian" else 8
        )
        self._require_dense_memory(copies * dense_elements(B, n, self._slots()))

    def _candidates(self) -> dict[str, list[float]]:
        return super()._candidates() | (
            {"step": [*_AUTO_STEPS]} if self._settings.step == AUTO else {}
        )

    def _facts(self) -> dict[str, object]:
        return {"step": None if self.step is None else summary(self.step)} | super()._facts()


class IndirectGEK(_Stepped, PerInput):
    """Kriging on the runs and on d first-order Taylor points beside each.

    Args:
        dy: gradients `(..., n, d)`, or `(..., n, k, d)`. NaN marks an unknown derivative.
        step: the Taylor points' distance as a fraction of each range, or `"auto"`.
        gradient_noise: None, `"learn"`, or known variances that broadcast to dy.

    The other arguments are those of `Kriging`.
    """

    def __init__(
        self,
        X: ArrayLike,
        y: ArrayLike,
        dy: ArrayLike,
        step: float | str | None = 1e-4,
        *,
        bounds: ArrayLike = None,
        kernel: str = "gaussian",
        trend: str = "constant",
        noise: ArrayLike = None,
        gradient_noise: ArrayLike = None,
        memory_limit_gb: float | None = None,
    ) -> None:
        _build(
            self,
            X,
            y,
            bounds,
            noise,
            (dy, gradient_noise),
            kernel=kernel,
            trend=trend,
            step=step,
            memory_limit_gb=memory_limit_gb,
        )


class DirectGEK(FullGradient):
    """Kriging on the values and on every partial derivative.

    Args:
        solver: `"dense"`, `"matrix-free"`, or `"auto"` to choose by size.

    The other arguments are those of `IndirectGEK`.
    """

    def __init__(
        self,
        X: ArrayLike,
        y: ArrayLike,
        dy: ArrayLike,
        *,
        bounds: ArrayLike = None,
        kernel: str = "gaussian",
        trend: str = "constant",
        noise: ArrayLike = None,
        gradient_noise: ArrayLike = None,
        solver: str = "auto",
        memory_limit_gb: float | None = None,
    ) -> None:
        solver = one_of("solver", solver, ("auto", "dense", "matrix-free"))
        _build(
            self,
            X,
            y,
            bounds,
            noise,
            (dy, gradient_noise),
            kernel=kernel,
            trend=trend,
            solver=solver,
            memory_limit_gb=memory_limit_gb,
        )


class GEKPLS(_Stepped, Projected):
    """Kriging on each run's value and m largest derivatives, with weights from the gradients.

    Args:
        n_components: 1 to d, or `"auto"`.
        extra_points: m, from 0 to d, or `"auto"`; by default `min(5, d)`.
        step: None observes the derivatives themselves. A number, or `"auto"`, observes the
            paper's Taylor points at that fraction of each range.
        threshold: keep the derivatives whose local PLS coefficient, from 0 to 1, is at least
            this. `extra_points` is then only an upper limit, by default d.

    The other arguments are those of `IndirectGEK`.
    """

    extra_points: Tensor

    def __init__(
        self,
        X: ArrayLike,
        y: ArrayLike,
        dy: ArrayLike,
        n_components: int | str = 1,
        extra_points: int | str | None = None,
        step: float | str | None = None,
        *,
        threshold: float | None = None,
        bounds: ArrayLike = None,
        kernel: str = "gaussian",
        trend: str = "constant",
        noise: ArrayLike = None,
        gradient_noise: ArrayLike = None,
        memory_limit_gb: float | None = None,
    ) -> None:
        _build(
            self,
            X,
            y,
            bounds,
            noise,
            (dy, gradient_noise),
            kernel=kernel,
            trend=trend,
            n_components=n_components,
            extra_points=extra_points,
            step=step,
            threshold=threshold,
            memory_limit_gb=memory_limit_gb,
        )

    def _extra_point_choices(self) -> list[int]:
        (_, n, d), settings = self._runs.X.shape, self._settings
        if settings.extra_points == AUTO:
            most = max(_PAPER_EXTRA_POINTS, _AUTO_ROWS // n - 1)
            return sorted({min(m, d) for m in (*_AUTO_EXTRA_POINTS, d) if min(m, d) <= most})
        if settings.extra_points is not None:
            return [int(settings.extra_points)]
        return [min(_PAPER_EXTRA_POINTS, d) if settings.threshold is None else d]

    def _slots(self) -> int:
        most, threshold = self._extra_point_choices()[-1], self._settings.threshold
        if threshold is None:
            return 1 + most
        if "observations" in self._derived:
            return self._observations.sites.slots
        return 1  # known only once the derivatives are chosen, which checks the memory again

    def _register_choices(self) -> None:
        super()._register_choices()
        most = self._extra_point_choices()[-1]
        self.register_buffer(
            "extra_points", torch.full_like(self.calibration, most, dtype=torch.long)
        )
        if self._settings.threshold is not None:
            self._cached("observations", self._observe)
            self._require_memory()

    def _observe(self) -> Observations:
        coefficients = local_coefficients(self.scaling.gradients(self._runs)).nan_to_num(-1.0)
        # Rounding makes slopes that are equal but for round-off tie, in any units.
        largest, axes = coefficients.float().topk(int(self.extra_points.max()))
        chosen = torch.arange(axes.shape[-1], device=axes.device) < self.extra_points.view(-1, 1, 1)
        chosen = chosen & (largest >= (self._settings.threshold or 0.0))
        m = int(chosen.sum(-1).max())
        return observe(
            self._runs,
            self.scaling,
            axes[..., :m].mT.contiguous(),
            chosen[..., :m].mT,
            self._steps(),
        )

    def _candidates(self) -> dict[str, list[float]]:
        asked: dict[str, list[float]] = (
            {"extra_points": [*self._extra_point_choices()]}
            if self._settings.extra_points == AUTO
            else {}
        )
        return asked | super()._candidates()

    def _facts(self) -> dict[str, object]:
        threshold = (
            {} if self._settings.threshold is None else {"threshold": self._settings.threshold}
        )
        return {"extra_points": summary(self.extra_points)} | threshold | super()._facts()
