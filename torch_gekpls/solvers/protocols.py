"""What a solver does, and what a model needs to know of its kind before there is one."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ..data.observations import Observations
from ..support.memory import Wording
from .process import MOST_VARIANCE, PosteriorMean, Process

# What a backend keeps of all the runs, because it is too costly to derive again. It is saved.
Summary = dict[str, Tensor]


class Solver(Protocol):
    """A process conditioned on observations. Variances are divided by the process variance."""

    process: Process
    nugget: Tensor  # (B,)

    @property
    def mean(self) -> PosteriorMean: ...

    def covariance(self, x: Tensor) -> Tensor:
        """Joint covariances of G sets of q points: (B, G, q, d) to (B, G, q, q)."""

    def variance(self, x: Tensor) -> Tensor:
        """(B, q, d) to (B, q)."""

    def held_out(self, seed: int, enough: int | None = None) -> tuple[Tensor, Tensor]:
        """Each value minus its prediction without that run, and that prediction's variance.

        Both are (B, n), and NaN for a run that was not held out. A solver may stop after `enough`
        runs.
        """


class Size(NamedTuple):
    trials: int
    n: int
    d: int
    slots: int  # the most rows that one run becomes
    terms: int = 1  # of the trend
    copies: int = 1  # of the usual dense arrays
    inducing_points: int | None = None
    besides: float = 0  # numbers that a fit holds beside its solver's

    @property
    def rows(self) -> int:
        return self.n * self.slots


class Job(NamedTuple):
    """What a refusal for size names, and what it advises."""

    name: str | Wording
    instead: str | Wording = "fewer runs"


class System(NamedTuple):
    """What is to be solved."""

    observations: Observations
    process: Process
    inducing: Any = None  # (B, M, d), if the fit has such points
    values_last: bool = False  # whether a dense factor is a `SlopeFactor`, as `gk.fit` leaves it
    resolution: Tensor | None = None  # as in `Fit`


class Backend(ABC):
    """A kind of solver. It holds nothing."""

    name: str
    # Whether each observation has a row of its own, which the exact likelihood describes.
    exact = True
    # Whether its summary stands for the runs, so that it needs only a sample of them at hand.
    sampled = False
    needs_gradients = False
    most_variance = MOST_VARIANCE

    @abstractmethod
    def suits(self, size: Size, limit_gb: float) -> bool:
        """Whether it is practical at this size."""

    @abstractmethod
    def require_memory(self, size: Size, limit_gb: float, job: Job) -> None: ...

    @abstractmethod
    def solve(self, system: System, summary: Summary) -> Solver: ...

    def from_factor(self, system: System, factor: Tensor, nugget: Tensor) -> Solver | None:
        """A solver from the likelihood's Cholesky factor, if that is of any use."""
        return None

    def extend(self, solver: Any, observations: Observations) -> Solver | None:
        """A solver for the old runs and then more, if one's work can be reused."""
        return None

    def retarget(self, solver: Any, system: System) -> Solver | None:
        """A solver for other targets at the same sites, if one's work can be reused."""
        return None

    def with_added(self, solver: Any, added: Observations, noise_share: Tensor) -> Solver:
        """A solver that also knows a few runs which its summary lacks, and knows them exactly.

        `noise_share` (B,) is how much of the process's noise on values a new run really has.
        """
        raise NotImplementedError(f"the {self.name} solver has no summary")

    def summarise(self, chunks: Iterable[System], before: Summary) -> Summary:
        """The summary of these runs, added to that of those `before`, which may be empty."""
        return {}

    def iterates(self, summary: Summary) -> bool:
        """Whether its exact solve is an iteration."""
        return False

    def outcome(self, solver: Any) -> Summary:
        """What a copy adds to the summary, so that it need not come to the same result again."""
        return {}

    def packed(self, summary: Summary) -> Summary:
        """The summary as a file holds it."""
        return summary

    def unpacked(self, saved: Summary) -> Summary:
        return saved
