"""Finds a gradient or a Jacobian that contradicts its own values."""

from collections.abc import Sequence

import torch

from ..support.reporting import listed
from .constants import CONTRADICTING_SHARE, CONTRADICTING_STEPS, CONTRADICTION, VALUE_ROUND_OFF
from .history import History


def contradiction(
    history: History, pairs: Sequence[tuple[int, int]], names: Sequence[str]
) -> str | None:
    """By the trapezoid rule, on the steps along which the slope hardly changed."""
    ends = history.usable_steps(pairs)
    if len(ends) < CONTRADICTING_STEPS:
        return None
    tangents = (history.slopes[ends] @ history.points[ends].diff(dim=1)[..., None])[..., 0]
    claimed, turn = tangents.mean(1), tangents.diff(dim=1)[:, 0].abs()
    rise = history.responses[ends].diff(dim=1)[:, 0]
    lost = VALUE_ROUND_OFF**0.5 * history.responses[ends].abs().amax(1)
    lost[:, 0] += history.value_rounding / CONTRADICTION
    telling = (turn <= claimed.abs()) & (claimed.abs() > lost)
    wrong = telling & ((rise - claimed).abs() > CONTRADICTION * claimed.abs() + turn / 2)
    counts = wrong.sum(0)
    found = (counts >= CONTRADICTING_STEPS) & (counts >= CONTRADICTING_SHARE * telling.sum(0))
    faults = []
    for row in found.nonzero()[:3, 0].tolist():
        factor = (
            (claimed / rise)[wrong[:, row], row]
            .nan_to_num(torch.inf)
            .quantile(0.5, interpolation="lower")
        )
        what = f"the Jacobian of {names[row - 1]}" if row else "the gradient of the objective"
        faults.append(f"{what} claims {factor:.3g} times the change that its values show")
    return f"{listed(faults)}; check its sign and scaling" if faults else None
