"""The fitter of `gk.fit` on data small enough for an exact solver."""

from dataclasses import replace

import torch
from torch import Tensor

from ...data.duplicates import required_noise
from ...data.lens import Lens
from ...data.outliers import without_absurd_runs, without_wild_gradients
from ...data.runs import Runs
from ...data.warping import Warp
from ...kernels.trends import highest_level, term_count
from ...support.tensors import joined_trials, one_trial
from ..calibration import Misses, calibrated
from ..discrepancy import Discrepancy
from ..fit import Fit
from ..likelihood import ExactOrBlocks
from ..recipe import Effort
from ..state import State
from .axes import can_rotate
from .design import Design
from .reading import Reader, plain_observations
from .selection import best_reading, resumed_design
from .verdict import gradient_trust, skill_doubt, trust_doubt

# A refit chooses everything anew once the data has grown by this factor.
_GROWTH_BEFORE_CHOOSING = 1.25
CALIBRATION_RUNS = 100


class Automatic(ExactOrBlocks):
    """Chooses how to read the runs and all that describes them, and calibrates the variance."""

    def prepare(self, runs: Runs, fit: Fit) -> Fit:
        B, _, d = runs.X.shape
        identity = torch.eye(d, dtype=runs.X.dtype, device=runs.X.device)
        rotation = None if runs.dy is None else identity.repeat(B, 1, 1)
        scaling = replace(fit.scaling, warp=Warp.identity(runs.y).parameters, rotation=rotation)
        coefficients = runs.X.new_zeros(B, term_count(highest_level(d), d))
        fit = replace(fit, lens=Lens.clear(runs.X), discrepancy=Discrepancy.zero(runs.X))
        return replace(fit, scaling=scaling, coefficients=coefficients).choosing(
            wild_gradients=torch.zeros_like(fit.levels), runs_at_choice=fit.levels.new_zeros(())
        )

    def first_doubt(self, state: State) -> None:
        return None

    def fit(self, state: State, effort: Effort) -> State:
        state = state.with_runs(without_absurd_runs(state.runs))
        reading, n = best_reading(reader_of(state, state.runs, effort.seed)), state.runs.X.shape[1]
        seen, wild = without_wild_gradients(*[reading.lens.runs(state.runs)] * 2)
        if wild.any() and state.runs.dy is not None and seen.dy is not None:
            gone = seen.dy.isnan().all(-1, keepdim=True) & reading.lens.gains.any(-1, keepdim=True)
            state = state.with_runs(
                replace(state.runs, dy=state.runs.dy.masked_fill(gone, torch.nan))
            )
        fit = replace(state.fit, lens=reading.lens)
        fit = reading.design.applied(fit, plain_observations(seen), seen)
        wild = wild + fit.choices.wild_gradients
        state = state.with_fit(fit.choosing(wild_gradients=wild, runs_at_choice=wild.new_tensor(n)))
        misses = reading.validation.misses
        if reading.is_partial.any():  # the errors of a sample are not those of all the runs
            whole = state.misses(effort.seed, CALIBRATION_RUNS)
            misses = joined_trials(
                [
                    one_trial(whole if partial else misses, trial)
                    for trial, partial in enumerate(reading.is_partial.tolist())
                ]
            )
        return concluded(state, misses)

    def refit(self, state: State, effort: Effort) -> State:
        fit, runs = state.fit, without_absurd_runs(state.runs)
        seen = fit.lens.runs(runs)
        design = Design.carried_over(fit, plain := plain_observations(seen))
        state = state.with_runs(runs)
        enough = _GROWTH_BEFORE_CHOOSING * fit.choices.runs_at_choice
        if runs.X.shape[1] >= enough or (design.rotates & ~can_rotate(plain)).any():
            return self.fit(state, effort)
        design = resumed_design(reader_of(state, runs, effort.seed), fit.lens, design)
        return state.with_fit(design.applied(fit, plain, seen)).with_trend()

    def calibrated(self, state: State, seed: int) -> State:
        fit, sites = state.fit, state.observations.sites
        return state.with_fit(calibrated(fit, state.misses(seed), sites, fit.noise_calibration))


def reader_of(state: State, runs: Runs, seed: int) -> Reader:
    # The backend as it is for all the gradients, whatever an earlier fit made of them.
    backend = state.changed(lens=Lens.clear(runs.X)).backend
    return Reader(runs, required_noise(state.conflicts), seed, backend.most_variance)


def concluded(
    state: State, misses: Misses, noise_share: Tensor | None = None, witness: State | None = None
) -> State:
    """Ready to predict, with its calibration, its trust in the gradients, and its doubts.

    The gradients are judged by how the `witness` fits them, by default the state itself.
    """
    state, witness = state.with_trend(), witness or state
    fit = calibrated(state.fit, misses, state.observations.sites, noise_share)
    state = state.with_fit(replace(fit, trust=gradient_trust(witness)))
    skill = skill_doubt(state, misses.errors * state.fit.scaling.spread)
    doubt = trust_doubt(witness.changed(trust=state.fit.trust))
    return replace(state, doubts={"gradients": doubt, "collapse": skill})
