"""Inputs whose blocks of the preconditioner are alike share one, so that their sums collapse."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...support.tensors import TINY

# Within a class the blocks' contrasts differ by at most this factor, which costs few steps.
_WIDTH = 2.0
# A class costs as much as this many inputs by themselves.
_COST = 5


class InputClasses(NamedTuple):
    """The gain of input a on mode m is `Σ_c sizes[c, a] shapes[c, m]`, with one class an input."""

    sizes: Tensor  # (B, C, d)
    shapes: Tensor  # (B, C, n)

    def gains(self) -> Tensor:
        return self.sizes.mT @ self.shapes


def input_classes(gains: Tensor) -> InputClasses | None:
    """For gains (B, d, n), zero for an input without derivatives; None if they would not pay."""
    logs, sloped = gains.clamp_min(TINY).log(), gains[..., 0] > 0
    means = logs.mean(-1, keepdim=True)
    bins = ((logs[..., 0] - logs[..., -1]) / math.log(_WIDTH)).round()
    used = [own.unique() for own in bins]
    if (count := max(map(len, used))) * _COST > gains.shape[1]:
        return None
    labels = torch.stack([torch.nn.functional.pad(x, (0, count - len(x)), value=-1) for x in used])
    members = ((bins[:, None] == labels[..., None]) & sloped[:, None]).to(gains.dtype)
    shapes = members @ (logs - means) / members.sum(-1, keepdim=True).clamp_min(1)
    return InputClasses(members * means.exp().mT, shapes.exp())
