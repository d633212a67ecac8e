"""What a model pays in its score, beside its errors. Each is the logarithm of a factor."""

import math

import torch

from ...data.runs import Runs
from ...state.calibration import HeldOutResiduals
from ...state.state import State
from ...support.tensors import TINY, known_mean
from ..diagnosis.trust import gradient_trust, is_off

# A later or less simple model must gain 5%, so that near ties fall the same way on any machine.
CHANGE = {"a change": 0.05}
# For the share of the observations that a search has spent on its settings. Theory gives one for a
# linear fit; length scales also pick among the inputs, and on generated functions they need two.
_TUNING = 2.0
# To overrule what the user gave, a model must gain a tenth, and what chance gives among n runs.
_OVERRULING, _OVERRULING_BY_CHANCE = 0.1, 0.8
# For each unit of trust that is lacking. Gradients of which half is lost then pay more than it
# costs to ignore them, and a real adjoint's 0.8 pays less.
_DISTRUST = 0.7
_MOST_EVIDENCE = 5.0  # odds of 150 to 1; a model that is only roughly right earns no more


def for_tuning(share: float) -> dict[str, float]:
    """The held-out runs helped to choose the settings, which spent this share of their freedom."""
    return {"tuning": _TUNING * min(share, 1)}


def for_uneven_noise(held: HeldOutResiduals) -> dict[str, float]:
    """Where the errors are noise, all models have the same. A better one knows where it is large.

    That shows in the error that the log-density of the held-out runs stands for.
    """
    variances = (held.latent + held.noise).where(held.errors.isfinite(), torch.nan) + TINY
    share = float(known_mean(held.noise / variances, 1))
    by_density = known_mean(variances.log(), 1) + (held.surprise + TINY).log()
    by_squares = (held.mean_square + TINY).log()
    # Half, for the roots of those squares; and half again, since held-out errors are half a score.
    return {"uneven noise": share * float(by_density - by_squares) / 4}


def for_overruling(given: Runs, state: State) -> dict[str, float]:
    """Of a model that has rescaled, ignored or left out derivatives that it was `given`."""
    dy, gains = state.runs.dy, state.fit.input_transform.gains[0, 0]
    assert dy is not None and given.dy is not None
    says_something = dy[0].nan_to_num(0.0).any(0)  # zeros throughout stand for no derivative
    has_lost_some = dy.isnan().sum() > given.dy.isnan().sum()
    used = gains[says_something]
    are_rescaled = is_off(used).any() or (used != used[:1]).any()  # a mild common gain is usual
    if not (has_lost_some or are_rescaled):
        return {}
    return {"dy overruled": _OVERRULING + _OVERRULING_BY_CHANCE / math.sqrt(state.size.n)}


def not_followed(state: State) -> dict[str, float]:
    """Of a solved model that cannot follow the derivatives that it uses."""
    if state.size.slots == 1:
        return {}
    return {"dy not followed": _DISTRUST * (1 - float(gradient_trust(state)))}


def for_evidence(evidence: float, runs: int) -> dict[str, float]:
    """A few held-out errors are mostly chance, so the likelihood of a coarse model counts too."""
    capped = min(max(evidence, -_MOST_EVIDENCE), _MOST_EVIDENCE)
    return {"likelihood": -capped / runs}
