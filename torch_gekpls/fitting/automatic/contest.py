"""What all the candidates for one fit share."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from ...data.folds import shuffled_runs
from ...data.runs import Runs
from ...state.fit import Fit
from ..likelihood.blocks import Blocks
from ..likelihood.search import ModelSpec, Search
from .region import probes
from .transforms.transform import Transform
from .trends import plausible_trends

QUICK_ROWS = 1300  # up to which an exact solve takes less time than a search on blocks
SAMPLE_ROWS = 900  # of more: enough for 40 runs of 21 inputs
# With fewer, held-out runs are too few to judge by; a value takes its gradient's rows with it.
_LEAST_SAMPLED_RUNS = 40


@dataclass(frozen=True)
class Contest:
    runs: Runs
    blank: Fit
    spec: ModelSpec
    blocks: Blocks
    sample: Runs | None  # all the runs or some, for an exact solve; None in too many inputs
    probes: Tensor | None  # (B, q, d), where that solve is judged

    @staticmethod
    def of(runs: Runs, blank: Fit, spec: ModelSpec, seed: int) -> Contest:
        _, observations = Transform.identity(runs, blank.input_transform.gains).observed(runs)
        blocks, sites = Blocks.of(observations, seed), observations.sites
        takes_all = sites.rows <= QUICK_ROWS
        count = runs.X.shape[1] if takes_all else SAMPLE_ROWS // sites.slots
        holds_enough = takes_all or count >= _LEAST_SAMPLED_RUNS
        if not holds_enough or (sites.slots == 1 and blocks.is_projected):
            return Contest(runs, blank, spec, blocks, None, None)
        shuffled = runs.take(shuffled_runs(observations, seed))
        sample = shuffled.sliced(slice(count))
        return Contest(runs, blank, spec, blocks, sample, probes(shuffled, seed))

    @property
    def slots(self) -> int:
        """The rows of one run."""
        has_slopes = self.runs.dy is not None and not self.blank.input_transform.ignores_gradients
        return 1 + self.runs.X.shape[-1] * has_slopes

    @property
    def judged_runs(self) -> int:
        """How many its exact solve has."""
        return 0 if self.sample is None else self.sample.X.shape[1]

    def as_given(self) -> Transform:
        return Transform.identity(self.runs, self.blank.input_transform.gains)

    def search(self, transform: Transform) -> Search:
        """With a plain trend."""
        _, observations = transform.observed(self.runs)
        spec = replace(self.spec, levels=plausible_trends(observations).plain)
        return Search.afresh(observations, self.blocks, spec)
