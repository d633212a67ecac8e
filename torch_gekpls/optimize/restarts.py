"""The global search: local searches, from starts that a model of all the runs chooses."""

import torch
from scipy.stats import qmc
from torch import Tensor

from ..models.entry import fit
from ..support.reporting import silenced
from ..support.tensors import TINY
from .constants import (
    EMPTIEST_SHARE,
    GAINS_IN_HAND,
    RUNS_BEFORE_JUDGING,
    SAME_BASIN,
    START_CANDIDATES,
)
from .history import History
from .planning import Plan


def next_start(history: History, penalties: Tensor, taken: Tensor, seed: int) -> Tensor:
    """The point with the greatest expected improvement in merit, away from `taken` points."""
    box, sound = history.region.box, history.usable
    width = box.upper - box.lower
    unit = qmc.LatinHypercube(len(width), seed=seed).random(START_CANDIDATES)
    candidates = box.lower + width * torch.from_numpy(unit)
    gaps = torch.cdist(candidates / width, taken / width).amin(1)
    candidates = candidates[gaps.argsort(descending=True)[: int(EMPTIEST_SHARE * START_CANDIDATES)]]
    candidates = _likely_feasible(history, candidates)
    constraints = history.responses[:, 1:]
    pulls = (constraints - history.limits.nearest(constraints)).sign() * penalties
    slopes = history.slopes[:, 0] + (pulls[:, None] @ history.slopes[:, 1:])[:, 0]
    merits = history.merits(penalties)[sound]
    with silenced():
        model = fit(history.points[sound], merits, slopes[sound], seed=seed)
        spread = model.predict_variance(candidates).sqrt().clamp_min(TINY)
        score = (merits.min() - model.predict(candidates)) / spread
    density = (-score.square() / 2).exp() / (2 * torch.pi) ** 0.5
    improvement = spread * (density + score * torch.special.ndtr(score))
    return history.region.project(candidates[improvement.argmax()])


def _likely_feasible(history: History, candidates: Tensor) -> Tensor:
    """By the tangents of the nearest run, or all of them if none is."""
    sound = history.usable
    points, responses, slopes = (
        x[sound] for x in (history.points, history.responses, history.slopes)
    )
    nearest = torch.cdist(candidates, points).argmin(1)
    holds = torch.ones_like(nearest, dtype=torch.bool)
    for run in nearest.unique().tolist():
        own = nearest == run
        values = responses[run, 1:] + (candidates[own] - points[run]) @ slopes[run, 1:].T
        holds[own] = ~history.limits.violation(values).any(1)
    return candidates[holds] if holds.any() else candidates


def is_hopeless(history: History, plan: Plan, ends: list[int], best: int) -> bool:
    """Whether a search is heading for one of the earlier `ends`, or cannot beat run `best`."""
    trust, box = plan.trust, history.region.box
    behind = float(history.merits(trust.penalties)[trust.centre] - history.responses[best, 0])
    if not ends or behind <= 0 or len(trust.pairs) < RUNS_BEFORE_JUDGING:
        return False
    gaps = (history.points[ends] - history.points[trust.centre]) / (box.upper - box.lower)
    known = bool(gaps.square().mean(1).min().sqrt() < SAME_BASIN)
    settling = not (plan.reaches_radius and trust.improved)
    return known or (settling and GAINS_IN_HAND * plan.gain < behind)
