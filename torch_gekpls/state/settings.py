"""The options of every model, checked in one place."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from ..kernels.trends import TRENDS
from ..solvers.backends import solver_names
from ..support.checks import integer, one_of, positive
from ..support.names import KERNELS

AUTO = "auto"
_SMALLEST_STEP = 1e-10


@dataclass(frozen=True)
class Settings:
    """Plain values only, so that they can be saved as JSON."""

    kernel: str = "gaussian"
    trend: str = "constant"
    learn_noise: bool = False
    learn_gradient_noise: bool = False
    n_components: int | str | None = None
    extra_points: int | str | None = None
    threshold: float | None = None
    step: float | str | None = None
    solver: str = AUTO
    inducing_points: int | None = None
    memory_limit_gb: float | None = None
    network: bool | str = AUTO

    def learned(self, device: torch.device) -> torch.Tensor:
        """Which of the three noises were asked for."""
        return torch.tensor([self.learn_noise, *[self.learn_gradient_noise] * 2], device=device)

    def checked(self, d: int) -> Settings:
        """The settings as built-in types, or a ValueError for the first that is out of range."""
        step, threshold, limit = self.step, self.threshold, self.memory_limit_gb
        if step is not None and not _is_auto(step):
            step = positive("step", step, 1)
            if step < _SMALLEST_STEP:
                raise ValueError(f"step must be at least {_SMALLEST_STEP}, or None; got {step}")
        return Settings(
            kernel=one_of("kernel", self.kernel, KERNELS),
            trend=one_of("trend", self.trend, TRENDS),
            learn_noise=self.learn_noise,
            learn_gradient_noise=self.learn_gradient_noise,
            n_components=_count("n_components", self.n_components, 1, d),
            extra_points=_count("extra_points", self.extra_points, 0, d),
            threshold=None if threshold is None else positive("threshold", threshold, 1),
            step=step,
            inducing_points=None
            if self.inducing_points is None
            else integer("inducing_points", self.inducing_points, 1),
            solver=one_of("solver", self.solver, solver_names(exact=False)),
            memory_limit_gb=None if limit is None else positive("memory_limit_gb", limit),
            network=_network(self.network),
        )


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == AUTO


def _network(value: object) -> bool | str:
    if not (_is_auto(value) or isinstance(value, bool | np.bool_)):
        raise ValueError(f"network must be 'auto', True or False; got {value!r}")
    return AUTO if _is_auto(value) else bool(value)


def _count(name: str, value: int | str | None, low: int, high: int) -> int | str | None:
    return value if value is None or _is_auto(value) else integer(name, value, low, high)
