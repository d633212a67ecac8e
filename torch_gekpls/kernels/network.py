"""An ensemble of small networks, as a given function of the trend.

A member has layers `h = silu(h W + b)`, the last with a share of its own square, so that it can
rise as steeply beyond the runs as within them. Its value is linear in that layer and the inputs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..data.warping import Warp
from ..support.tensors import TINY, in_chunks, map_tensors

SQUARE_SHARE = 0.125  # saved files depend on this
# Odd multipliers with well-mixed bits, from SplitMix64.
_MIXERS = (0x9E3779B97F4A7C15 - 2**64, 0xBF58476D1CE4E5B9 - 2**64)  # saved files depend on this


class ForwardPass:
    """M members at points (M, q, d). A layer is (M, inputs + 1, outputs), with its bias last."""

    def __init__(self, layers: Sequence[Tensor], last: Tensor, x: Tensor) -> None:
        self.weights, self.inputs, self.gates = [layer[:, :-1] for layer in layers], [x], []
        for layer, weights in zip(layers, self.weights, strict=True):
            sums = torch.baddbmm(layer[:, -1:], self.inputs[-1], weights)
            self.gates.append(sums.sigmoid())
            self.inputs.append(sums * self.gates[-1])
        top = self.inputs[-1]
        self.features = torch.addcmul(top, top, top, value=SQUARE_SHARE)
        self.on_features, self.on_inputs, bias = last.split([top.shape[-1], x.shape[-1], 1], 1)
        self.values = torch.baddbmm(bias, self.features, self.on_features) + x.bmm(self.on_inputs)

    def find_slopes(self) -> None:
        """Of each layer's units, and of the value in the last of them."""
        self.shut = [1 - gate for gate in self.gates]
        self.slopes = list(map(torch.addcmul, self.gates, self.inputs[1:], self.shut))
        self.growth = 1 + 2 * SQUARE_SHARE * self.inputs[-1]
        self.by_outputs, self.by_sums = [self.on_features.mT * self.growth], list[Tensor]()

    def differentiated(self) -> Tensor:
        """The gradients (M, q, d), with the steps to them left at hand."""
        self.find_slopes()
        for weights, slope in zip(self.weights[::-1], self.slopes[::-1], strict=True):
            self.by_sums.insert(0, self.by_outputs[0] * slope)
            self.by_outputs.insert(0, self.by_sums[0].bmm(weights.mT))
        return self.by_outputs[0] + self.on_inputs.mT


@dataclass(frozen=True)
class Network:
    """K members for each trial, in the solver's units. All is None in a model that has none."""

    weight: Any = None  # (B,), on their mean
    first: Any = None  # (B, K, d + 1, W)
    hidden: Any = None  # (B, K, layers, W + 1, W)
    last: Any = None  # (B, K, W + d + 1, 1)
    # (B, 3). The members learn unwarped values, since a warp's inverse would magnify their errors.
    warp: Any = None

    @staticmethod
    def unused(points: Tensor) -> Network:
        zero, empty = torch.zeros_like(points[:, 0, 0]), points[:, :0, 0]
        return Network(zero, empty, empty, empty, Warp.identity(zero).parameters)

    @staticmethod
    def of_one_size(networks: Sequence[Network]) -> list[Network]:
        """Each of one trial. Those that are unused get zeros in the others' shape."""
        used = next((network for network in networks if network.first.numel()), None)
        if used is None:
            return list(networks)
        zero = map_tensors(used, torch.zeros_like)
        return [one if one.first.numel() else replace(zero, warp=one.warp) for one in networks]

    @cached_property
    def is_used(self) -> bool:
        return self.weight is not None and self.first.numel() > 0 and bool(self.weight.any())

    @property
    def is_whole(self) -> bool:
        """Whether every trial uses all of it."""
        return bool((self.weight == 1).all())

    def values(self, x: Tensor) -> Tensor:
        """(B, q, d) to (B, q)."""
        return in_chunks(self.values_at_once, x, self._cost, least=64)

    def values_at_once(self, x: Tensor) -> Tensor:
        return self.weight[:, None] * Warp(self.warp).forward(
            self._mean(self._pass(x).values)[..., 0]
        )

    def gradients(self, x: Tensor) -> Tensor:
        """(B, q, d)."""

        def chunk(part: Tensor) -> Tensor:
            at = self._pass(part)
            slope = self.weight[:, None] * Warp(self.warp).slope(self._mean(at.values)[..., 0])
            return slope[..., None] * self._mean(at.differentiated())

        return in_chunks(chunk, x, self._cost, least=64)

    def unseen_values(self, x: Tensor, X: Tensor) -> Tensor:
        """`values` by the member that left each run out; X is the run as the user gave it."""
        return _left_out(self._of_each(x), X)

    def unseen_errors(self, x: Tensor, X: Tensor) -> Tensor:
        """What it would miss at its own runs for not having seen them.

        That is how far the member without a run is from the others, beyond their own scatter.
        """
        each = self._of_each(x)
        K, own = each.shape[2], _left_out(each, X)
        others = (each.sum(2) - own) / (K - 1)
        apart = others - own
        scatter = ((each - others[..., None]).square().sum(2) - apart.square()) / (K - 2)
        excess = (apart.square() - scatter).clamp_min(0)
        # Chance gives some runs an excess too, so all are scaled to the sum that it leaves. The
        # runs that fall short show that sum's standard error, which is about twice their norm.
        surplus = apart.square() - scatter * K / (K - 1)
        doubt = 2 * surplus.clamp_max(0).norm(dim=1, keepdim=True)
        beyond_chance = (surplus.sum(1, keepdim=True) - doubt).clamp_min(0)
        return apart.sign() * (excess * beyond_chance / (excess.sum(1, True) + TINY)).sqrt()

    def _of_each(self, x: Tensor) -> Tensor:
        """Each member's weighted values, (B, q, K)."""
        B, K = self.first.shape[:2]
        each = in_chunks(lambda part: self._pass(part).values.view(B, K, -1).mT, x, self._cost, 64)
        return self.weight[:, None, None] * Warp(self.warp).forward(each.flatten(1)).view_as(each)

    @property
    def _cost(self) -> int:
        return self.last.numel()

    def _pass(self, x: Tensor) -> ForwardPass:
        layers = [self.first.flatten(0, 1), *self.hidden.flatten(0, 1).unbind(1)]
        each = x[:, None].expand(-1, self.first.shape[1], -1, -1).flatten(0, 1)
        return ForwardPass(layers, self.last.flatten(0, 1), each)

    def _mean(self, each: Tensor) -> Tensor:
        """By a sum, since an exported `mean` would take the name of the ONNX graph's output."""
        return each.unflatten(0, self.first.shape[:2]).sum(1) / self.first.shape[1]


def folds(X: Tensor, count: int) -> Tensor:
    """The member (B, n) that leaves each run out. It is a hash, so it holds in any set of runs."""
    keys = (X + 0.0).contiguous().view(torch.int64)
    keys = keys + torch.arange(X.shape[-1], device=X.device) * _MIXERS[0]
    return (_mixed(_mixed(keys).sum(-1)) >> 33) % count


def _left_out(each: Tensor, X: Tensor) -> Tensor:
    return each.gather(2, folds(X, each.shape[2])[..., None])[..., 0]


def _mixed(keys: Tensor) -> Tensor:
    for mixer in _MIXERS:
        keys = (keys ^ ((keys >> 32) & 0xFFFFFFFF)) * mixer
    return keys
