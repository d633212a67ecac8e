"""The words of `model.explain()`."""

import math
from collections.abc import Sequence

from .score import Score

_LEAST_SHOWN = 0.005  # a smaller charge would be printed as a factor of 1.00
_TIE = 0.05  # scores this close are as good as equal


def ranking(question: str, scores: Sequence[Score]) -> str:
    """A table of the rivals, best first, and why the first won."""
    ordered = sorted(scores, key=lambda score: score.total)
    lines = [question, f"  {'score':>8}  {'held out':>8}  {'expected':>8}  model (charges)"]
    for score in ordered:
        figures = (score.error, score.held_out_error, score.expected_error)
        columns = "  ".join(f"{figure:8.3g}" for figure in figures)
        lines.append(f"  {columns}  {score.name}{_charges(score)}")
    return "\n".join([*lines, f"  {_verdict(ordered)}"])


def _charges(score: Score) -> str:
    shown = [
        f"{name} x{math.exp(x):.2f}" for name, x in score.charges.items() if abs(x) > _LEAST_SHOWN
    ]
    return f" ({', '.join(shown)})" if shown else ""


def _verdict(ordered: Sequence[Score]) -> str:
    winner = ordered[0]
    if len(ordered) == 1:
        return f"Chosen: {winner.name}. Nothing else was worth trying."
    rival = ordered[1]
    if rival.total - winner.total < _TIE:
        return f"Chosen: {winner.name}. The next is about as good."
    leads = {
        "it misses held-out runs by less": math.log(rival.held_out_error / winner.held_out_error)
        / 2,
        "it expects a smaller error between and beyond the runs": math.log(
            rival.expected_error / winner.expected_error
        )
        / 2,
        "its charges are lower": sum(rival.charges.values()) - sum(winner.charges.values()),
    }
    reason = max(leads, key=leads.__getitem__)
    factor = rival.error / winner.error
    return f"Chosen: {winner.name}. It leads by a factor of {factor:.3g}, mainly since {reason}."
