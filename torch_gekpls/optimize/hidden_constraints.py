"""Where runs fail: the plane that best parts the failed runs from the others."""

import torch
from torch import Tensor

from .constants import SHARE_OF_GAP, SOFT_MARGIN
from .quadratic_program import multipliers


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
