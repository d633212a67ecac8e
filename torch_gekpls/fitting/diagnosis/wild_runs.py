"""Tells the user what a fit has left out as wild."""

from ...state.state import State
from ...support.reporting import listed


def wild_warning(before: State, after: State) -> str | None:
    """From the states before and after a fit. Failed runs have a warning of their own."""
    if after.fit.choices.wild_gradients is None:
        return None
    counts = after.fit.choices.wild_gradients - before.fit.choices.wild_gradients
    lost_values = after.runs.y.isnan() & ~before.runs.y.isnan()
    lost = lost_values & (counts > 0)[:, None]
    if after.runs.dy is not None and before.runs.dy is not None:
        is_gone = after.runs.dy.isnan().all(-1) & ~before.runs.dy.isnan().all(-1)
        lost |= is_gone & ~lost_values
    counts = counts.maximum(lost.sum(1))
    if not counts.any():
        return None

    fit = int(counts.argmax())
    kind = "values or gradients" if (lost & lost_values)[fit].any() else "gradients"
    where = after.runs.layout.which(fit)
    if not after.fit.choices.runs_elsewhere:  # or else the rows are those of a sample
        where += f", in rows {listed(lost[fit].nonzero()[:, 0].tolist())}"
    return (
        f"wild {kind} were left out{where} ({int(counts[fit])} in all): they change far more than "
        "the runs around them bear out, as when a solver has not converged"
    )
