"""How finely numbers were written, as their own digits show."""

from decimal import Decimal

import torch
from torch import Tensor

from .constants import MOST_DIGITS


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
