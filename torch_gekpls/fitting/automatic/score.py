"""The one test of whether a model is better than another: it has the lower score.

    score = ½ log(expected error) + ½ log(held-out error) + the sum of its charges

Held-out errors are honest but few, and blind to where there are no runs. The error that a model
expects over the design region sees a warp that grows beyond them, or a hole that a logarithm
leaves among them, but it takes the model's word. A charge stands for a way in which both flatter.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from ...state.calibration import PRIOR_RUNS, HeldOutResiduals
from ...support.tensors import known_mean
from .charges import for_uneven_noise
from .forecast import Forecast

_ROUND_OFF = 1e-13  # of a standardised value


@dataclass(frozen=True)
class Score:
    """Errors are over the spread of the values, and charges are logarithms of factors on them."""

    name: str  # of the model, in a user's words
    expected_error: float
    held_out_error: float
    charges: Mapping[str, float]

    @staticmethod
    def of(name: str, forecast: Forecast, charges: Mapping[str, float]) -> "Score":
        held = forecast.held_out
        variance = float(known_mean(forecast.elsewhere, 1)) * _overconfidence(held)
        expected_error = math.sqrt(variance) + _ROUND_OFF
        held_out_error = math.sqrt(held.mean_square) + _ROUND_OFF
        return Score(name, expected_error, held_out_error, {**charges, **for_uneven_noise(held)})

    @property
    def total(self) -> float:
        of_errors = math.log(self.expected_error * self.held_out_error) / 2
        total = of_errors + sum(self.charges.values())
        return math.inf if math.isnan(total) else total

    @property
    def error(self) -> float:
        """The total, as the error that it stands for."""
        return math.exp(self.total)


def _overconfidence(held: HeldOutResiduals) -> float:
    """The factor on the model's variance, by which its held-out runs show it to be too sure."""
    count, surprise = int(held.errors.isfinite().sum()), float(held.surprise)
    weight = count / (count + PRIOR_RUNS)
    # The first alone would forgive much of a model whose nugget serves as a noise.
    return max(surprise**weight, surprise * weight)
