"""Tells the user what a fit has left out as wild."""

import torch
from torch import Tensor

from ...data.known_noise import without_vague
from ...data.outliers import stands_out
from ...state.state import State
from ...support.reporting import listed


def wild_warnings(before: State, after: State) -> list[str]:
    """From the states before and after a fit. Failed runs have a warning of their own."""
    if after.fit.choices.wild_gradients is None:
        return []
    given, kept = without_vague(before.runs), after.runs
    lost_values = kept.y.isnan() & ~given.y.isnan()
    lost_gradients = torch.zeros_like(lost_values)
    if kept.dy is not None and given.dy is not None:
        lost_gradients = kept.dy.isnan().all(-1) & ~given.dy.isnan().all(-1) & ~lost_values
    sharp = lost_gradients & stands_out(given.y, given.y)
    counts = after.fit.choices.wild_gradients - before.fit.choices.wild_gradients
    lost = (lost_values & (counts > 0)[:, None]) | (lost_gradients & ~sharp)
    counts = counts.maximum(lost.sum(1))

    messages = []
    if counts.any():
        fit = int(counts.argmax())
        kind = "values or gradients" if (lost & lost_values)[fit].any() else "gradients"
        messages.append(
            f"wild {kind} were left out{_where(after, fit, lost)} ({int(counts[fit])} in all): "
            "they change far more than the runs around them bear out, as when a solver has not "
            "converged"
        )
    if sharp.any():
        where = _where(after, int(sharp.sum(1).argmax()), sharp)
        messages.append(
            f"y may turn more sharply than the runs can show{where}: the value stands out there, "
            "and the gradient is too steep to follow, so only the value was used. Add runs nearby "
            "if that region matters"
        )
    return messages


def _where(state: State, fit: int, rows: Tensor) -> str:
    where = state.runs.layout.which(fit)
    if state.fit.choices.runs_elsewhere:  # the rows are those of a sample
        return where
    return f"{where}, in rows {listed(rows[fit].nonzero()[:, 0].tolist())}"
