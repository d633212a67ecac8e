"""The parts that a model is put together from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from ..data.consistency import gradient_doubt
from ..data.observations import Observations
from ..data.runs import Runs
from ..solvers.protocols import Summary
from .calibration import rescaled
from .fit import Fit
from .objective import Objective
from .settings import Settings

if TYPE_CHECKING:
    from .state import State

Facts = dict[str, object]


class Part(ABC):  # noqa: B024
    """A part holds options, and nothing that is fitted."""

    def prepare(self, runs: Runs, fit: Fit) -> Fit:
        """The fit of a new model, with this part's own entries added."""
        return fit

    def candidates(self, runs: Runs) -> dict[str, Sequence[float]]:
        """The values to try for each of `Choices` whose option is "auto"."""
        return {}

    def facts(self, state: State) -> Facts:
        """What the repr says of this part."""
        return {}


class Observer(Part):
    """Decides which rows a run becomes."""

    @abstractmethod
    def observe(self, runs: Runs, fit: Fit) -> Observations: ...

    @abstractmethod
    def slots(self, runs: Runs, fit: Fit) -> int:
        """The most rows that one run becomes."""

    def copies(self, settings: Settings) -> int:
        """How many times the usual memory its likelihood takes."""
        return 1


class Metric(Part):
    """Decides how few parameters give the d length scales."""

    @abstractmethod
    def starts(self, state: State) -> Tensor:
        """Values of θ to start from, (B, S, h); their common factor is searched first."""

    def weights(self, runs: Runs, fit: Fit) -> Tensor | None:
        """(B, d, h), or None for a θ for each input."""
        return None

    def first_weights(self, runs: Runs, fit: Fit) -> Tensor | None:
        """The weights of a coarser search that comes first, if there is one."""
        return None


class Effort(NamedTuple):
    """The arguments of `model.fit`."""

    seed: int
    restarts: int
    steps: int


class Fitter(Part):
    """Turns a state into a fitted one."""

    @abstractmethod
    def fit(self, state: State, effort: Effort) -> State: ...

    @abstractmethod
    def refit(self, state: State, effort: Effort) -> State:
        """Go on from the last fit, now that runs were added."""

    @abstractmethod
    def objective(self, state: State, seed: int) -> Objective:
        """The loss for a user's optimizer."""

    def summary(self, state: State) -> Summary:
        """What the backend keeps of all the runs."""
        return state.summarised(state.all_runs().chunks(), {})

    def first_doubt(self, state: State) -> str | None:
        """What is amiss with the gradients, if this fitter would take them as they are."""
        return gradient_doubt(state.runs, state.fit.scaling)

    def calibrated(self, state: State, seed: int) -> State:
        return state.with_fit(rescaled(state.fit, state.misses(seed)))


@dataclass(frozen=True)
class Recipe:
    """`solver` is a key of `BACKENDS`, or "auto" for the exact one that suits the size."""

    settings: Settings
    observer: Observer
    metric: Metric
    fitter: Fitter
    solver: str = "dense"


def summary(values: Tensor | None, names: Sequence[str] | None = None) -> str | None:
    """One setting of all the fits of a batch, in a few characters."""
    if values is None:
        return None
    if names is not None:
        return "|".join(names[index] for index in values.long().unique().tolist())
    low, high = (f"{value:.3g}" for value in (values.min().item(), values.max().item()))
    return low if low == high else f"{low}..{high}"
