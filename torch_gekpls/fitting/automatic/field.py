"""`gk.fit` on many outputs. A few leaders are fitted alone, and the others follow one of those.

A follower takes its leader's transforms and covariance, and so its factor. It follows the leader
under which its held-out error is least. The next leader is the output that is served worst.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor

from ...data.outliers import (
    absurd_values,
    absurd_warning,
    without_absurd_runs,
    without_failed_adjoints,
)
from ...data.runs import Runs
from ...data.scaling import Scaling
from ...data.warping import Warp
from ...solvers.protocols import Job
from ...state.calibration import HeldOutResiduals, calibrated
from ...state.extrapolation import with_reach
from ...state.fit import Fit
from ...state.parts import Facts, Metric
from ...state.sharing import alike_fits
from ...state.state import Effort, State
from ...support.reporting import silenced
from ...support.tensors import TINY, entries, map_tensors, permutation
from ..diagnosis.report import reported
from ..diagnosis.skill import skill_warning
from ..likelihood.priors import RANGES
from ..named.objective import Objective
from .blank import blank_fit
from .fitter import Automatic
from .limits import with_limits
from .pipeline import best_kriging
from .validation import Validated, held_out_count

# So that a field takes about ten times as long as one output.
LEAST_LEADERS, USUAL_LEADERS = 5, 8
MOST_FOLLOWED = 16  # once so many have had to lead, the outputs have little in common
# The factor on its own error for which a leader is worth it: up to the usual number, and beyond.
_USUAL_GAIN, _RARE_GAIN = 1.25, 5.0
_NEGLIGIBLE_ERROR = 1e-5  # of an output's spread: such gains are no reason to go on
_UNRELATED_SHARE = 0.05  # an output is unrelated if the others leave this share of its variance
_SKETCH_ROWS = 256  # enough to tell a correlation
_FOLLOWERS_AT_A_TIME = 1000  # whose work arrays are about as large as the factor


class Field(Automatic):
    shares_factors = True

    def besides(self, runs: Runs, metric: Metric) -> float:
        """One output of each trial is searched at a time, and all have axes."""
        B, n, d = runs.X.shape
        each = (4 * d**2 + 8 * n * d) * (runs.dy is not None) + 30 * n
        return B // (runs.layout.outputs or 1) * self._search_elements(runs) + B * each

    def fit(self, state: State, effort: Effort) -> State:
        runs = without_absurd_runs(state.runs, in_most_outputs=True)
        found = _Found(state.with_runs(without_failed_adjoints(runs)), effort.seed)
        fits = torch.arange(len(runs.X), device=runs.X.device)
        found.lead(fits.split(runs.layout.outputs or 1))
        return found.state()

    def refit(self, state: State, effort: Effort) -> State:
        return self.fit(state, effort)

    def objective(self, state: State, seed: int) -> Objective:
        """A user's optimizer moves each output's own parameters, so nothing is shared."""
        job = Job("an optimizer", "fit() without one")
        state.backend.require_memory(state.size, state.memory_limit_gb, job)
        return super().objective(state, seed)

    def facts(self, state: State) -> Facts:
        return {"factors": len(alike_fits(state.runs, state.fit))} if state.fit.fitted else {}


class _Turn(NamedTuple):
    leader: Tensor  # (): its number among the fits
    followers: Tensor  # those that may take its covariance


class _Found:
    """The best fit so far of each output, and its held-out errors."""

    def __init__(self, state: State, seed: int) -> None:
        self._state, self._seed, runs = state, seed, state.runs
        self._fit = map_tensors(blank_fit(state), torch.clone)
        self._held = HeldOutResiduals(*(torch.full_like(runs.y, torch.nan) for _ in range(3)))
        self._screened, self._doubts = dict[int, Runs](), list[str]()
        self._leaders = dict[int, tuple[str, ...]]()  # with the story of each
        self._error = torch.full_like(runs.y[:, 0], torch.inf)

    def lead(self, trials: Sequence[Tensor]) -> None:
        """Each of the `trials` has the numbers of its fits."""
        # Now, and not after all the search.
        self._state.require_memory("gk.fit", LEAST_LEADERS * len(trials))
        for fits in trials:
            for turn in self._turns(fits):
                self._take(turn)

    def _turns(self, fits: Tensor) -> Iterator[_Turn]:
        """Leaders among the outputs of one trial, for as long as they gain by it.

        Each turn must be taken before the next is asked for.
        """
        sketch = _sketch(self._state.runs, fits, self._seed)
        spectrum, modes = torch.linalg.eigh(sketch.T @ sketch)
        loadings = (sketch @ modes).square()
        unrelated = _are_unrelated(loadings, spectrum)
        for fit in fits[unrelated]:
            yield _Turn(fit, followers=fits[:0])

        loners = int(unrelated.sum())
        waiting = ~unrelated
        need = loadings[:, -1]  # the most typical output comes first
        unlike = torch.ones_like(need)  # the share that no leader so far explains
        gains = list[float]()  # of each leader, by leading over following
        while waiting.any() and _goes_on(gains, loners):
            leader = need.where(waiting, -1.0).argmax()
            waiting[leader] = False
            before = float(self._error[fits[leader]])
            yield _Turn(fits[leader], fits[waiting] if len(gains) < MOST_FOLLOWED else fits[:0])
            after = float(self._error[fits[leader]])
            gains.append((before + _NEGLIGIBLE_ERROR) / (after + _NEGLIGIBLE_ERROR))
            self._state.require_memory("gk.fit", len(gains) + loners)
            unlike = unlike.minimum(1 - (sketch @ sketch[leader]).square()).clamp_min(0)
            need = self._error[fits] * unlike.sqrt()

    def state(self) -> State:
        n = self._fit.levels.new_tensor(self._state.size.n)
        runs = self._state.runs
        y, dy = runs.y.clone(), runs.dy
        dy = dy.clone() if dy is not None and self._screened else dy
        for fit, own in self._screened.items():
            y[fit] = own.y[0]
            if dy is not None and own.dy is not None:
                dy[fit] = own.dy[0]
        state = self._state.with_runs(replace(runs, y=y, dy=dy))
        state = state.with_fit(self._fit.choosing(runs_at_choice=n))
        state.require_memory("gk.fit")
        state = state.with_fit(calibrated(state.fit, self._held, state.observations.sites))
        doubts = ". ".join(self._doubts[:3]) or None
        skill = skill_warning(state, self._held)
        state = with_limits(state.with_trend(), self._held, self._seed).explained(self._story())
        return replace(state, warnings={"gradients": doubts, "collapse": skill})

    def _story(self) -> Iterator[str]:
        yield (
            f"{len(self._leaders)} outputs were fitted alone. Each of the others takes the "
            "settings of the one under which it misses held-out runs least."
        )
        for fit, story in self._leaders.items():
            yield f"== The choices{self._state.runs.layout.which(fit)} =="
            yield from story

    def _take(self, turn: _Turn) -> None:
        fit, followers = turn
        alone = self._state.of_fits(fit[None])
        alone = replace(alone, recipe=replace(alone.recipe, fitter=Automatic()))
        with silenced():
            leader = best_kriging(alone, self._seed)
        leader = replace(leader, state=reported(leader.state, leader.residuals))
        self._leaders[int(fit)] = leader.story
        absurd = absurd_warning(alone.runs, absurd_values(alone.runs))
        doubts = absurd and f"{absurd}, and was left out", leader.state.warnings["gradients"]
        name = alone.runs.layout.output_labels()[0]
        self._doubts += [f"For {name}, {doubt}" for doubt in doubts if doubt]
        is_screened = bool(absurd) or _lost_gradients(alone.runs, leader.state.runs)
        self._keep(fit[None], leader.state.fit, leader.residuals, always=is_screened)
        if is_screened:
            self._screened[int(fit)] = leader.state.runs
        for part in followers.split(_FOLLOWERS_AT_A_TIME) if len(followers) else ():
            self._keep(part, *_following(self._state.of_fits(part), leader))

    def _keep(self, fits: Tensor, fit: Fit, held: HeldOutResiduals, always: bool = False) -> None:
        error = held.mean_square.sqrt()
        better = (error < self._error[fits]) | always
        rows, kept = fits[better], entries(self._fit)
        for name, value in entries(fit).items():
            if value is not None and value.ndim:
                kept[name][rows] = value[better]
        for name, value in vars(held).items():
            getattr(self._held, name)[rows] = value[better]
        self._error[rows] = error[better]


def _lost_gradients(given: Runs, kept: Runs) -> bool:
    if given.dy is None or kept.dy is None:
        return False
    return bool((kept.dy.isnan() != given.dy.isnan()).any())


def _are_unrelated(loadings: Tensor, spectrum: Tensor) -> Tensor:
    """A few outputs that the others do not explain, such as a total beside a field."""
    leverage = (loadings / (spectrum + _UNRELATED_SHARE)).sum(1)
    unrelated = leverage > 0.5
    return unrelated & (unrelated.sum() <= USUAL_LEADERS)


def _goes_on(gains: list[float], loners: int) -> bool:
    """By what the last leaders gained over following. The first followed none."""
    if len(gains) < LEAST_LEADERS:
        return True
    needed = _USUAL_GAIN if len(gains) + loners < USUAL_LEADERS else _RARE_GAIN
    return median(gains[-3:]) > needed


def _following(state: State, leader: Validated) -> tuple[Fit, HeldOutResiduals]:
    runs, led = state.runs, leader.state.fit
    fit = map_tensors(led, lambda x: x.expand(len(runs.X), *x.shape[1:]) if x.ndim else x)
    own = Scaling.of(replace(runs, dy=None))
    tilt = _like_tilt(led.scaling, leader.state.runs.y, runs.y)
    fit = fit.choosing(wild_gradients=0 * fit.levels)

    # The reach changes nothing among the runs, so one solve serves before and after it is set.
    values = own.values(runs.y).nan_to_num(0.0)
    warp = Warp.tilted(values, tilt, torch.full_like(tilt, 2.0)).parameters
    scaling = replace(fit.scaling, shift=own.shift, spread=own.spread, warp=warp)
    state = state.with_fit(replace(fit, scaling=scaling))
    errors, variance = state.solver.held_out(0, held_out_count(state))
    targets = state.observations.targets[:, 0]
    fit = replace(fit, scaling=with_reach(scaling, runs.y, targets, errors))
    residuals = HeldOutResiduals.of(fit, state.observations, runs.X, errors, variance)
    return fit, residuals.at_new_runs(leader.tuned_share, state.size.n)


def _like_tilt(led: Scaling, led_values: Tensor, y: Tensor) -> Tensor:
    """For outputs of one sign, as much of their logarithm as the leader takes of its own."""

    def span(values: Tensor) -> Tensor:
        low, high = values.nan_to_num(torch.inf).amin(1), values.nan_to_num(-torch.inf).amax(1)
        return (high / low).log().nan_to_num(0.0, 0.0, 0.0)

    slopes = Warp(led.warp).slope(replace(led, warp=None).values(led_values))
    share = (span(slopes) * led.warp[:, 0].sign() / span(led_values)).nan_to_num(0.0, 0.0, 0.0)
    tilt = (share.clamp(0, 2) * span(y)).clamp(*RANGES["tilt"][:2])
    return tilt * (tilt.abs() > 1e-3)


def _sketch(runs: Runs, fits: Tensor, seed: int) -> Tensor:
    """Some of each output's values and derivatives about their means, of unit length; (k, ·)."""
    n, d = runs.X.shape[1:]
    rows = permutation(n * (1 + d * (runs.dy is not None)), seed, fits.device)[:_SKETCH_ROWS]
    run, slot = rows % n, rows // n
    table = (runs.y[fits] - runs.y[fits].nanmean(1, keepdim=True))[:, run]
    if runs.dy is not None:
        axis, spread = (slot - 1).clamp_min(0), runs.X[fits[0]].std(0, correction=0)
        slopes = runs.dy[fits[:, None], run, axis] - runs.dy.nanmean(1)[fits][:, axis]
        table = table.where(slot == 0, slopes * spread[axis])
    table = table.nan_to_num(0.0)
    return table / (table.norm(dim=1, keepdim=True) + TINY)
