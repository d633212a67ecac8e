"""The global search: local searches, from starts that a model of all the runs chooses."""

import torch
from scipy.stats import qmc
from torch import Tensor

from ..models.entry import fit
from ..support.reporting import silenced
from ..support.tensors import TINY
from .history import History
from .planning import Plan

_CANDIDATES = 1024
# Starts come from the share of the box that is farthest from any run, and so from known basins.
_EMPTIEST = 0.5
# A search is given up when this many of its promised gains would not reach the best run...
_GAINS_IN_HAND = 10.0
# ...or when it is this near an earlier search's end, in root-mean-square widths of the box.
_SAME_BASIN = 0.05
_RUNS_BEFORE_JUDGING = 3


def next_start(history: History, penalties: Tensor, taken: Tensor, seed: int) -> Tensor:
    """The point with the greatest expected improvement in merit, away from `taken` points."""
    box, sound = history.region.box, ~history.failed
    width = box.upper - box.lower
    unit = qmc.LatinHypercube(len(width), seed=seed).random(_CANDIDATES)
    candidates = box.lower + width * torch.from_numpy(unit)
    gaps = torch.cdist(candidates / width, taken / width).amin(1)
    candidates = candidates[gaps.argsort(descending=True)[: int(_EMPTIEST * _CANDIDATES)]]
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


def is_hopeless(history: History, plan: Plan, ends: list[int], best: float) -> bool:
    """Whether a search is heading for one of the earlier `ends`, or for a value above `best`."""
    search, box = plan.search, history.region.box
    behind = float(history.merits(search.penalties)[search.centre]) - best
    if not ends or behind <= 0 or len(search.pairs) < _RUNS_BEFORE_JUDGING:
        return False
    gaps = (history.points[ends] - history.points[search.centre]) / (box.upper - box.lower)
    known = bool(gaps.square().mean(1).min().sqrt() < _SAME_BASIN)
    settling = not (plan.reaches_radius and search.improved)
    return known or (settling and _GAINS_IN_HAND * plan.gain < behind)
