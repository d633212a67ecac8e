"""How much an observation counts, given the noise that the user declared for it."""

from dataclasses import replace

import torch
from torch import Tensor

from ..support.tensors import TINY, known_median
from .runs import Runs

# A deviation of so many times the usual size leaves nothing to learn, but its error would still
# set the units and mislead every first guess.
_VAGUE = 2.0
_NEGLIGIBLE_NOISE = 0.01  # a variance, over that of the values; a model seldom comes closer


def without_vague(runs: Runs) -> Runs:
    """With NaN for what is declared far noisier than the whole range of the others."""
    y, dy = runs.y, runs.dy
    if runs.noise is not None:
        low, high = y.nanquantile(
            y.new_tensor([0.1, 0.9]), 1, keepdim=True, interpolation="nearest"
        )
        is_vague = _are_exceptions(runs.noise.sqrt() > _VAGUE * (high - low))
        y = y.masked_fill(is_vague, torch.nan)
        # A gradient is warped by its own value.
        dy = None if dy is None else dy.masked_fill(is_vague[..., None], torch.nan)
    if runs.gradient_noise is not None and dy is not None:
        width = runs.X.amax(1, keepdim=True) - runs.X.amin(1, keepdim=True)
        usual = known_median((dy * width).square().nansum(-1).sqrt(), 1)[:, None, None]
        is_vague = _are_exceptions(runs.gradient_noise.sqrt() * width > _VAGUE * usual)
        dy = dy.masked_fill(is_vague, torch.nan)
    return runs if y is runs.y and dy is runs.dy else replace(runs, y=y, dy=dy)


def _are_exceptions(flags: Tensor) -> Tensor:
    """(B, n, ...): none, where they hold for most runs, whose average may still tell something."""
    return flags & (2 * flags.sum(1, keepdim=True) < flags.shape[1])


def reliability(noise: Tensor) -> Tensor:
    """Weights up to one, from standardised variances (B, n, ...). The usual run gets one."""
    usual = known_median(noise, 1)[:, None] + _NEGLIGIBLE_NOISE
    return (usual / noise.clamp_min(TINY)).clamp_max(1)


def value_weights(runs: Runs, spread: Tensor) -> Tensor:
    """(B, n), for the squared errors of values that have this spread."""
    return torch.ones_like(runs.y) if runs.noise is None else reliability(runs.noise / spread**2)
