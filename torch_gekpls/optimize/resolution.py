"""How finely numbers were written or set, as they themselves show."""

import math
from decimal import Decimal
from fractions import Fraction

import torch
from torch import Tensor

from ..support.tensors import EPS
from .constants import MOST_DIGITS, NOTCHES


def resolution(numbers: Tensor) -> Tensor:
    """The spacing at each, if all have a few decimals, a few digits or single precision; or zero.

    Numbers in one of the first two forms are in the other too, where its spacing is the finer.
    """
    single = torch.finfo(torch.float32).eps * numbers.abs()
    single = single * torch.equal(numbers.float().double(), numbers)
    digits, place = 0, 0
    for number in numbers.flatten().tolist():
        _, own, exponent = Decimal(repr(number)).normalize().as_tuple()
        digits, place = max(digits, len(own)), min(place, int(exponent))
        if digits > MOST_DIGITS:
            return single
    leading = numbers.abs().log10().floor()
    return (10 ** (leading + 1 - digits)).clamp_min(10.0**place).maximum(single)


def gauge(designs: Tensor, is_telling: Tensor) -> Tensor:
    """(d,): the step in which each input of the designs (n, d) was set, or zero.

    An input with too few values to tell gets the step that all have in common.
    """
    columns = [column[own].unique() for column, own in zip(designs.T, is_telling.T, strict=True)]
    common = _step(designs[is_telling].unique().tolist())
    return designs.new_tensor([_step(x.tolist()) if len(x) > 2 else common for x in columns])


def _step(values: list[float]) -> float:
    """The largest by whose multiples these rising values differ. Any two would have one."""
    if len(values) < 3:
        return 0.0
    span, notches = values[-1] - values[0], 1
    round_off = 8 * EPS * max(-values[0], values[-1]) / span
    for value in values[1:-1]:
        share = (value - values[0]) / span
        fraction = Fraction(share).limit_denominator(NOTCHES[1])
        notches = math.lcm(notches, fraction.denominator)
        if abs(share - fraction) > round_off or notches > NOTCHES[1]:
            return 0.0
    return span / notches
