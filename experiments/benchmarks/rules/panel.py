"""Small fits whose errors would show the loss of any of `gk.fit`'s main rules.

The tests hold each near its record. This prints the figures anew, and fails if a rule that a case
is listed for could be lost unnoticed.
"""

from functools import cache
from typing import Any

from ..outside.scores import EQUAL_BELOW, scored
from .cases import all_cases
from .switching import FAILURES
from .table import RULES

FACTOR = 2.0  # on each recorded error, as room for another CPU's round-off
SEED = 2
# Each case's recorded NRMSE, and the rules without which it exceeds that by more than the factor.
PANEL: dict[str, tuple[Any, ...]] = {
    "SobolLevitan-6, n=60, values alone": (
        5.9e-5,
        "the kernel's rough part",
        "the kernel's smooth part",
        "three starting sizes",
        "each input's own scale",
        "curvature corrected by steps",
        "the warp",
    ),
    "McLainS4-2, n=20": (
        0.011,
        "a start at logarithms",
        "power laws get the benefit of the doubt",
        "simple powers are preferred",
    ),
    "Welch20D-20, n=100": (1.8e-4,),
    "ridge-30, n=60": (0.0011, "rotated axes", "the polish"),
    "Rosenbrock-6, n=60": (0.0025, "plain candidates"),
    "Friedman6D-6, n=12": (0.019, "no axes from few runs"),
    "Franke5-2, n=6": (0.001, "powers are rounded"),
    "HigdonSine-1, n=6": (0.014, "parts need evidence"),
    "ConvexFailDomain-2, n=20, values alone": (0, "exact polynomials"),
    "y2-30, n=12": (3.7e-4, "a curved trend"),
    "an input over five decades": (
        0.0019,
        "powers of the inputs",
    ),
    "a failed run": (0.01, "failed runs"),
    "a wild gradient": (0.01, "wild gradients"),
    "noisy clusters, values alone": (0.06, "noise from the clusters"),
    "ridge-4, n=40, gain -30": (
        5.2e-4,
        "alike derivatives are kept",
        "a gain or a discrepancy",
    ),
    "P4, n=30, normalised inputs": (1.2e-5, "gross gains", "normalised inputs"),
    "P4, n=30, noise of 10%": (0.0044,),
    "P1, n=20, columns rolled": (0, "values alone"),
    "peak-10, n=30, all zero": (0.38,),
    "peak-10, n=30, one sign flipped": (0.02,),
    "two levels of Forrester": (6.9e-6, "the coarse model"),
    "airfoil, n=100, network": (0.046, "the network"),
    "patches of log_sum_exp-3": (0.023, "a fair sample is solved exactly"),
}
_cases = cache(all_cases)


def error(case: str) -> float:
    return scored(*_cases(SEED, None)[case]()).error


def limit(case: str) -> float:
    return FACTOR * max(PANEL[case][0], EQUAL_BELOW)


def _error_without(rule: str, case: str) -> float:
    with RULES[rule].off():
        try:
            return error(case)
        except FAILURES:
            return float("inf")


def main() -> None:
    unguarded = []
    for case, (recorded, *rules) in PANEL.items():
        print(f"{case}: {error(case):.2g}, recorded as {recorded:.2g}")
        for rule in rules:
            without = _error_without(rule, case)
            print(f"    without {rule}: {without:.2g}")
            unguarded += [rule] * (without <= limit(case))
    if unguarded:
        raise SystemExit(f"The panel would not notice the loss of: {', '.join(unguarded)}")


if __name__ == "__main__":
    main()
