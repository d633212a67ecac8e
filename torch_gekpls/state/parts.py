"""The parts that a model is put together from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor

from ..data.observations import Observations
from ..data.runs import Runs
from .fit import Fit
from .settings import Settings

Facts = dict[str, object]


class Part(ABC):  # noqa: B024
    """A part holds options, and nothing that is fitted."""

    def prepare(self, runs: Runs, fit: Fit) -> Fit:
        """The fit of a new model, with this part's own entries added."""
        return fit

    def candidates(self, runs: Runs) -> dict[str, Sequence[float]]:
        """The values to try for each of `Choices` whose option is "auto"."""
        return {}


class Observer(Part):
    """Decides which rows a run becomes."""

    def facts(self, fit: Fit) -> Facts:
        """What the repr says of this part."""
        return {}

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

    def facts(self, fit: Fit) -> Facts:
        """What the repr says of this part."""
        return {}

    @abstractmethod
    def starts(self, runs: Runs, fit: Fit, rows: int) -> Tensor:
        """Values of θ to start from, (B, S, h); their common factor is searched first."""

    def search_elements(self, runs: Runs) -> int:
        """The numbers in one fit's quasi-Newton matrices, if those are large."""
        return 0

    def weights(self, runs: Runs, fit: Fit) -> Tensor | None:
        """(B, d, h), or None for a θ for each input."""
        return None

    def first_weights(self, runs: Runs, fit: Fit) -> Tensor | None:
        """The weights of a coarser search that comes first, if there is one."""
        return None


def summary(values: Tensor | None, names: Sequence[str] | None = None) -> str | None:
    """One setting of all the fits of a batch, in a few characters."""
    if values is None:
        return None
    if names is not None:
        return "|".join(names[index] for index in values.long().unique().tolist())
    low, high = (f"{value:.3g}" for value in (values.min().item(), values.max().item()))
    return low if low == high else f"{low}..{high}"
