"""Where runs fail: on bounds at which the function is undefined, or beyond a plane."""

import torch
from torch import Tensor

from .constants import FAILURES_FOR_EDGE, SHARE_OF_GAP, SOFT_MARGIN
from .history import History
from .quadratic_program import multipliers


def open_bounds(history: History) -> tuple[Tensor, Tensor]:
    """The lower and upper bounds (2, d) on which runs have only failed; and those runs (n,)."""
    box, failed = history.region.box, history.failed & ~history.is_foreign
    on = torch.stack([history.points <= box.lower, history.points >= box.upper], 1)
    proven = on[history.usable].any(0)
    found = on[failed].any(0) & ~proven
    explained = failed & (on & found).any(2).any(1)
    # Inputs of one kind, such as shares, have bounds of one kind.
    alike = ((on & found).any(2)[failed].sum(0) >= FAILURES_FOR_EDGE) & ~proven.any(1)
    return (found | alike[:, None]) & torch.stack([box.lower, box.upper]).isfinite(), explained


def hidden_constraint(successes: Tensor, failures: Tensor) -> tuple[Tensor, Tensor]:
    """The normal (1, d) and offset (1,) of a support vector machine, with the origin inside."""
    gaps = (failures[:, None] - successes).flatten(0, 1)
    gaps = gaps / gaps.norm(dim=1).median()
    ones = torch.ones_like(gaps[:, 0])
    pulls = multipliers(
        gaps @ gaps.T, 0 * ones, ones, torch.inf * ones, SOFT_MARGIN * ones, 0 * ones
    )
    normal = -pulls @ gaps
    inside, outside = (successes @ normal).max(), (failures @ normal).min()
    return normal[None], inside.lerp(outside, SHARE_OF_GAP).clamp_min(0)[None]
