"""`gk.fit` as a part of a model's recipe."""

from ...data.runs import Runs
from ...solvers.protocols import Job
from ...state.calibration import calibrated
from ...state.fit import Fit
from ...state.parts import Metric
from ...state.state import Effort, State
from ...support.memory import AUTOMATIC, FEWER_FITS, Wording
from ..likelihood.blocks import BLOCK_ROWS, MOST_BLOCKS
from ..named.fitters import ExactOrBlocks
from .blank import with_parts_off
from .pipeline import fitted
from .refitting import refitted

# For the memory limit, from measured peaks.
_SEARCH_ELEMENTS_PER_ROW = 3000  # of its blocks
_AXES_COPIES = 8  # d by d matrices


class Automatic(ExactOrBlocks):
    """A user's own optimizer gets the likelihood of the named models."""

    values_last = True
    chooses_its_form = True

    def prepare(self, runs: Runs, fit: Fit) -> Fit:
        counts = {"wild_gradients": 0 * fit.levels, "runs_at_choice": fit.levels.new_zeros(())}
        return with_parts_off(runs, fit).choosing(**counts)

    def job(self, model: str, fits: int) -> Job:
        return Job(AUTOMATIC, FEWER_FITS if fits > 1 else Wording("solver='patches'", "fewer runs"))

    def besides(self, runs: Runs, metric: Metric) -> float:
        B, n, d = runs.X.shape
        return B * (self._search_elements(runs) + 4 * n * d)

    def _search_elements(self, runs: Runs) -> int:
        """Of one fit."""
        _, n, d = runs.X.shape
        rows = min(n * (1 if runs.dy is None else 1 + d), BLOCK_ROWS * MOST_BLOCKS)
        return _SEARCH_ELEMENTS_PER_ROW * rows + _AXES_COPIES * d**2 * (runs.dy is not None)

    def first_warning(self, state: State) -> None:
        return None

    def fit(self, state: State, effort: Effort) -> State:
        return fitted(state, effort.seed)

    def refit(self, state: State, effort: Effort) -> State:
        return refitted(state, effort.seed)

    def calibrated(self, state: State, seed: int) -> State:
        residuals = state.held_out_residuals(seed)
        sites = state.observations.sites
        return state.with_fit(calibrated(state.fit, residuals, sites, state.fit.noise_calibration))
