"""The gradient of a member's loss in its weights, written out since autograd takes twice as long.

    loss = Σ over runs of  a √(e² + c²) + b √(|w ∘ (∇f - dy)|² + c²)

for a value's error e. It is nearly the absolute error, so a wrong run or derivative pulls little.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....kernels.network import SQUARE_SHARE, ForwardPass

LOSS_SOFTNESS = 0.1  # c, in spreads of the values


class Batch(NamedTuple):
    """q runs for each of M members, with zero weights for what a member may not see."""

    points: Tensor  # (M, q, d)
    values: Tensor  # (M, q, 1)
    on_values: Tensor  # a
    on_gradients: Tensor  # b
    gradients: Tensor  # (M, q, d), or (M, q, 0)
    units: Tensor  # w


def loss_gradients(layers: Sequence[Tensor], last: Tensor, batch: Batch) -> list[Tensor]:
    """Of each layer, and then of the `last`."""
    at, sloped = ForwardPass(layers, last, batch.points), batch.gradients.shape[-1] > 0
    if sloped:
        gradients = at.differentiated()
    else:
        at.find_slopes()
    pull = batch.on_values * _pull(at.values - batch.values)
    by_last = [at.features.mT.bmm(pull), batch.points.mT.bmm(pull), pull.sum(1, keepdim=True)]
    by_output = at.by_outputs[-1] * pull
    # The gradients' part is a derivative along a fixed direction, which passes forward as tangents.
    tangents, of_sums = [], []
    if sloped:
        misses = (gradients - batch.gradients).mul_(batch.units)
        tangents.append(_pull(misses).mul_(batch.units).mul_(batch.on_gradients))
        for weights, slope in zip(at.weights, at.slopes, strict=True):
            of_sums.append(tangents[-1].bmm(weights))
            tangents.append(of_sums[-1] * slope)
        by_last[0] += (tangents[-1] * at.growth).sum(1)[..., None]
        by_last[1] += tangents[0].sum(1)[..., None]
        by_output.addcmul_(tangents[-1], at.on_features.mT, value=2 * SQUARE_SHARE)
    found = [torch.cat(by_last, 1)]
    for depth in reversed(range(len(layers))):
        gate, slope = at.gates[depth], at.slopes[depth]
        by_sum = by_output.mul_(slope)
        if sloped:
            bend = (
                (gate + slope).addcmul_(gate, at.inputs[depth + 1], value=-1).mul_(at.shut[depth])
            )
            by_sum.addcmul_(bend.mul_(of_sums[depth]), at.by_outputs[depth + 1])
        by_weights = at.inputs[depth].mT.bmm(by_sum)
        if sloped:
            by_weights.baddbmm_(tangents[depth].mT, at.by_sums[depth])
        found.insert(0, torch.cat([by_weights, by_sum.sum(1, keepdim=True)], 1))
        by_output = by_sum.bmm(at.weights[depth].mT) if depth else by_sum
    return found


def _pull(misses: Tensor) -> Tensor:
    return misses * misses.square().sum(-1, keepdim=True).add_(LOSS_SOFTNESS**2).rsqrt_()
