"""The parameters of the posterior, their priors, and the evidence that an optional one needs.

Evidence is a gain in log-likelihood.
"""

from typing import NamedTuple


class Range(NamedTuple):
    """Of a parameter of the posterior, which is a logarithm but for the powers."""

    least: float
    most: float
    step: float  # the longest that a search takes
    spread: float = float("inf")  # of its normal prior
    centre: float = 0.0


RANGES = {
    # f. Below these a part is lost in the round-off of the others.
    "variance": Range(-32, 16.1, 4),
    "matern_odds": Range(-25, 25, 3, 10),
    "gaussian_rate": Range(-10, 10, 1.5, 1.5, 0.5),
    "noise": Range(-35, 9, 7),
    "size": Range(-20, 15, 2.5),
    "shapes": Range(-25, 10, 4),
    "scales": Range(-15, 15, 2.5, 1),
    # The transforms. Beyond the logarithm, a power extrapolates wildly (P4, n=40).
    "powers": Range(0, 1, 0.5, 0.5, 1),
    "tilt": Range(-20, 20, 1.5, 3),
    "gain": Range(-3, 3, 0.5, 0.5),
    # The values given the gradients, in units of what those leave unexplained.
    "conditional_scale": Range(-12, 12, 2.5, 1.5),
    "value_noise": Range(-32, 8, 5, 4),
    "discrepancy": Range(-24, 24, 3, 3),
    "discrepancy_shapes": Range(-16, 16, 2.5, 2),
    "discrepancy_scales": Range(-8, 8, 2, 1),
}
OFF = -200.0  # the logarithm of a part that is left out
ROUND_OFF = 1e-13  # a variance on slopes; without it, those that are exactly zero decide (ridge)

EVIDENCE = 2.0  # for one parameter: about Akaike's 1, doubled since rows are not independent
EVIDENCE_PER_ROW = 0.05  # for a part that may do harm: less would lower the error by under 5%
RUNS_PER_AXIS = 3  # with fewer, axes fit the runs that they were made of far too well
