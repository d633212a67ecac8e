"""The last runs before a success, which tell a minimum from a plateau or a saddle.

A probe is a run that stepped from a stationary centre. If it is lower, the search goes on from it.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..support.tensors import TINY
from .constants import (
    ACROSS_PROBES,
    ALONG_PROBES,
    LEAST_EXPLORED,
    PARABOLA_MISFIT,
    PROBE_LENGTH,
    RADIUS_GROWTH,
)
from .history import History
from .stopping import Stationarity, is_optimal, stationarity
from .trust_region import TrustRegion


def next_probe(
    history: History, trust: TrustRegion, tol: float, generator: torch.Generator
) -> Tensor | None:
    """For a stationary centre, the next point to run, or None if it has stood the test."""
    probes, arrival = list[tuple[int, int]](), None
    for origin, run in reversed(trust.pairs):
        if not is_optimal(history, replace(trust, centre=origin), tol):
            arrival = origin, run
            break
        probes.insert(0, (origin, run))
        if len(probes) > ACROSS_PROBES + ALONG_PROBES:
            return None
    at, centre = stationarity(history, trust), history.points[trust.centre]
    if arrival is not None and not len(at.binding):
        point, probes = _along(history, trust, tol, arrival, probes)
        if point is not None:
            return point
    if (direction := _across(history, trust, at, probes, generator)) is None:
        return None
    sides = [history.region.project(centre + sign * PROBE_LENGTH * direction) for sign in (1, -1)]
    point = max(sides, key=lambda side: float((side - centre).norm()))
    return point if (point - centre).norm() > LEAST_EXPLORED * PROBE_LENGTH else None


def after_probe(history: History, trust: TrustRegion, run: int) -> TrustRegion:
    """For one that did not become the centre by its merit. Even a wild or failed one counts."""
    if not trust.pairs or trust.pairs[-1][1] != run:
        trust = replace(trust, pairs=(*trust.pairs, (trust.centre, run)))
    if not _escapes(history, trust, run):
        return trust
    step = history.points[run] - history.points[trust.centre]
    return replace(trust, centre=run, radius=RADIUS_GROWTH * step, improved=True)


def _escapes(history: History, trust: TrustRegion, run: int) -> bool:
    """Whether a probe found the Lagrangian bent down, which a curved constraint's penalty hides."""
    if not trust.multipliers.any() or not history.usable[run]:
        return False
    ends = [trust.centre, run]
    step, turn, rise = (
        x[ends].diff(dim=0)[0] for x in (history.points, history.slopes, history.responses)
    )
    bend, size = trust.mix @ turn @ step, trust.mix.abs() @ turn.norm(dim=1) * step.norm()
    is_near = step.norm() < 2 * PROBE_LENGTH and history.region.holds(history.designs[run])
    return bool(is_near and bend < -PARABOLA_MISFIT * size and trust.mix @ rise < 0)


def _along(
    history: History,
    trust: TrustRegion,
    tol: float,
    arrival: tuple[int, int],
    probes: list[tuple[int, int]],
) -> tuple[Tensor | None, list[tuple[int, int]]]:
    """A point back along a long last step, which may have passed a valley; and the other probes."""
    (first, last), values = arrival, history.responses[:, 0]
    start, fall = history.points[first], values[first] - values[last]
    step = history.points[last] - start
    is_parabola = (history.slopes[first, 0] @ step / 2 + fall).abs() <= PARABOLA_MISFIT * fall
    if step.norm() < PROBE_LENGTH or is_parabola or history.violations[first].any():
        return None, probes
    low, high, others = 0.0, 1.0, []
    for origin, run in probes:
        offset = history.points[run] - start
        share = float(offset @ step / (step @ step))
        if not low < share < high or (
            offset - share * step
        ).norm() > PARABOLA_MISFIT * step.norm() * (high - low):
            others.append((origin, run))
        elif history.failed[run]:
            low = high
        elif (
            values[run] > values[first]
            or history.slopes[run, 0] @ step > 0
            or is_optimal(history, replace(trust, centre=run), tol)
        ):
            high = share
        else:  # it falls towards the centre, which is all that a minimum needs
            low = share if high < 1 else high
    goes_on = low < high and len(probes) - len(others) < ALONG_PROBES
    return (start + (low + high) / 2 * step if goes_on else None), others


def _across(
    history: History,
    trust: TrustRegion,
    at: Stationarity,
    probes: list[tuple[int, int]],
    generator: torch.Generator,
) -> Tensor | None:
    """A unit direction that no step has taken and no constraint forbids, by Lanczos's method."""
    mix = torch.cat([trust.mix[:1], at.multipliers[: len(trust.multipliers)]])

    def changes(pairs: list[tuple[int, int]], of: Tensor) -> Tensor:
        ends = history.usable_steps(pairs)
        return of[ends[:, 1]] - of[ends[:, 0]]

    steps, turns = changes(probes, history.points), changes(probes, mix @ history.slopes)
    if len(probes) >= ACROSS_PROBES:
        if len(probes) > ACROSS_PROBES or not len(steps):
            return None
        # Two directions that each bend up may have one between them that bends down.
        bends, modes = torch.linalg.eigh(steps @ turns.T + turns @ steps.T)
        between = modes[:, 0] @ steps
        return between / between.norm() if bends[0] < -LEAST_EXPLORED * bends[-1].abs() else None
    taken = normalize(changes([*trust.pairs], history.points), eps=PROBE_LENGTH)
    known = torch.cat([taken, normalize(at.binding, eps=TINY)])
    _, sizes, axes = torch.linalg.svd(known, full_matrices=False)
    axes = axes[sizes > LEAST_EXPLORED]
    guess = turns[-1] if len(turns) else torch.empty_like(at.residual).normal_(generator=generator)
    new = guess - axes.T @ (axes @ guess)
    return new / new.norm() if new.norm() > LEAST_EXPLORED * guess.norm() else None
