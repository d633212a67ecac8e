"""Where runs fail: the plane that best parts the failed runs from the others."""

import torch
from torch import Tensor

from .quadratic_program import multipliers

# The wall stands this far from the last success towards the first failure.
_SHARE_OF_GAP = 0.3
# A run on the wrong side, such as a chance crash, may pull this hard before it is given up.
_SOFTNESS = 1e4


def wall(successes: Tensor, failures: Tensor) -> tuple[Tensor, Tensor]:
    """The normal (1, d) and offset (1,) of a support vector machine, with the origin inside."""
    gaps = (failures[:, None] - successes).flatten(0, 1)
    gaps = gaps / gaps.norm(dim=1).median()
    ones = torch.ones_like(gaps[:, 0])
    pulls = multipliers(gaps @ gaps.T, 0 * ones, ones, torch.inf * ones, _SOFTNESS * ones, 0 * ones)
    normal = -pulls @ gaps
    inside, outside = (successes @ normal).max(), (failures @ normal).min()
    return normal[None], inside.lerp(outside, _SHARE_OF_GAP).clamp_min(0)[None]
