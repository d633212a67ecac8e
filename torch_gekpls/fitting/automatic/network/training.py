"""Trains an ensemble on values and gradients, in float32. Each member leaves a fold out."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....data.known_noise import reliability
from ....data.observations import Observations
from ....data.warping import Warp
from ....kernels.network import Network
from ....support.precision import full_float32
from ....support.reporting import advance
from ....support.tensors import TINY, known_mean, known_median, map_tensors
from ...likelihood.blocks import inputs_with_gaps
from .loss import Batch, loss_gradients
from .soap import Soap

# These were tuned on the airfoil and on log_sum_exp.
# With few runs the members' scatter is the error, so more of them get fewer steps each.
MEMBERS, MOST_RUNS_FOR_MORE = (8, 4), 500
WIDTHS, WIDTH_PER_INPUT = (64, 192), 1.25  # with less than a unit an input, features go missing
FIRST_SIZE = 0.3  # of the usual first weights
STRETCH_POWER = 0.3  # of the gradients' spectrum; at 0.45 the airfoil's error is a tenth more
GRADIENT_WEIGHT = 3.0  # beside that of a value
LEARNING_RATE, DECAY, WARM_UP = 0.025, 0.03, 0.1
BATCH_RUNS = (160, 320)  # the second from ten batches on
STEPS, STEPS_PER_ROOT = (300, 4000), 190  # of the number of runs, which the members share
# Steps times weights, for each root of the number of runs and at most. They hold a wide network
# to about half of a fit's time.
WEIGHT_STEPS_PER_ROOT, MOST_WEIGHT_STEPS = 3.6e6, 3.6e8


class Training(NamedTuple):
    """All that a worker needs."""

    observations: Observations
    folds: Tensor  # (B, n): the member that leaves each run out
    rotation: Tensor | None  # of the observations' axes
    seed: int


def member_count(n: int) -> int:
    return MEMBERS[n > MOST_RUNS_FOR_MORE]


def trained(task: Training, length: float = 1.0) -> Network:
    """With a weight of one, after `length` times the usual steps."""
    # Inference mode spares each of its many small operations some bookkeeping.
    with full_float32(task.folds.device), torch.inference_mode():
        network = _trained(task, length)
    return map_tensors(network, torch.clone)  # which autograd may see


def _trained(task: Training, length: float) -> Network:
    observations, generator = task.observations, torch.Generator().manual_seed(task.seed)
    points, (B, n, d) = observations.sites.points, observations.sites.points.shape
    centre, stretch = points.mean(1, keepdim=True), _stretch(observations, task.rotation)
    # A coarse model leaves the values off their mean.
    level = known_mean(observations.values_or_nan(), 1)[:, None, None]
    table, widths = _table(observations, (points - centre) @ stretch, stretch, level)
    K = member_count(n)
    members = torch.arange(K, device=points.device)[:, None, None]

    matrices = [part.repeat(B, 1, 1).to(table) for part in _first_weights(d, K, generator)]
    first, hidden, last = matrices
    layers = [first, *hidden.unflatten(0, (B * K, -1)).unbind(1)]
    size = min(n, BATCH_RUNS[n > 10 * BATCH_RUNS[1]])
    weights = sum(part.numel() for part in matrices) // B
    steps, optimizer = round(length * _usual_steps(n, weights)), Soap(matrices, DECAY)
    for step, rows in enumerate(_batches(n, size, steps, generator, points.device)):
        advance("training the network")
        batch = Batch(*table[:, rows].repeat_interleave(K, 0).split(widths, -1))
        seen = (task.folds[:, None, rows, None] != members).flatten(0, 1)
        batch.on_values.mul_(seen), batch.on_gradients.mul_(seen)
        by_first, *by_hidden, by_last = loss_gradients(layers, last, batch)
        share = min((step + 1) / WARM_UP, (steps - step) / (1 - WARM_UP)) / steps
        gradients = by_first, torch.stack(by_hidden, 1).flatten(0, 1), by_last
        optimizer.step(gradients, LEARNING_RATE * share)

    def on_points(weights: Tensor, shift: Tensor | float = 0.0) -> Tensor:
        slopes = stretch[:, None] @ weights[:, :, :-1]
        return torch.cat([slopes, weights[:, :, -1:] - centre[:, None] @ slopes + shift], 2)

    first, last = (part.double().unflatten(0, (B, K)) for part in (first, last))
    last = torch.cat([last[:, :, : -d - 1], on_points(last[:, :, -d - 1 :], level[:, None])], 2)
    hidden = hidden.double().unflatten(0, (B, K, -1))
    weight = torch.ones_like(level[:, 0, 0])
    return Network(weight, on_points(first), hidden, last, Warp.identity(weight).parameters)


def _usual_steps(n: int, weights: int) -> int:
    wanted = STEPS_PER_ROOT * n**0.5 / member_count(n)
    affordable = min(WEIGHT_STEPS_PER_ROOT * n**0.5, MOST_WEIGHT_STEPS) / weights
    return max(STEPS[0], round(min(wanted, affordable, STEPS[1])))


def _stretch(observations: Observations, rotation: Tensor | None) -> Tensor:
    """(B, d, d): it standardises the inputs, and draws them out where the gradients point."""
    points, slopes = observations.sites.points, observations.targets[:, 1:]
    # Axes that mix the observations' own need all of a run's derivatives, or none.
    whole = ~inputs_with_gaps(observations).any(1, keepdim=True)
    same = torch.ones_like(points[:, 0]).diag_embed()
    back = same if rotation is None else rotation.mT.where(whole[..., None], same)
    spread = (points @ back).std(1, correction=0, keepdim=True)
    spread = spread.where(spread > 1e-8, 1.0)  # less is a constant input's round-off
    if not slopes.shape[1]:
        return back / spread
    slopes = (back * spread).mT @ slopes
    sizes = slopes.norm(dim=1, keepdim=True) + TINY  # one wild gradient must not set the axes
    slopes = slopes * (sizes.quantile(0.995, -1, True, interpolation="lower") / sizes).clamp_max(1)
    gram = slopes @ slopes.mT
    own = gram.diagonal(0, 1, 2)
    spectrum, axes = torch.linalg.eigh(gram)
    axes = axes.where(whole[..., None], same)
    spectrum = spectrum.where(whole, own.where(own > 0, own.mean(1, keepdim=True))) + TINY
    sizes = (spectrum / spectrum.amax(1, keepdim=True)).clamp_min(1e-8) ** STRETCH_POWER
    return (back / spread) @ axes * (sizes / sizes.square().mean(1, keepdim=True).sqrt())[:, None]


def _table(
    observations: Observations, points: Tensor, stretch: Tensor, level: Tensor
) -> tuple[Tensor, list[int]]:
    """The columns of a `Batch` side by side, (B, n, ·), and their widths."""
    seen, targets = observations.sites.mask().mT, observations.targets.mT
    slopes, units = targets[..., 1:], seen[..., 1:].to(targets.dtype)
    sloped = seen[..., 1:].any(-1, keepdim=True)
    if slopes.shape[-1]:
        slopes = torch.linalg.solve(stretch, slopes.mT).mT
        # Between an absolute and a relative error, so that steep runs count but do not rule.
        sizes = slopes.norm(dim=-1, keepdim=True)
        usual = known_median(sizes.where(sizes > 0, torch.nan), 1)[:, None].nan_to_num(1.0)
        units = units / ((sizes * usual).sqrt() + 0.3 * usual)
    on_values, on_gradients = seen[..., :1].to(targets.dtype), GRADIENT_WEIGHT * sloped
    if observations.noise is not None:  # the loss is nearly absolute, so it takes their roots
        noise = observations.noise.mT.nan_to_num(0.0)
        on_values = on_values * reliability(noise[..., :1]).sqrt()
        on_gradients = on_gradients * reliability(noise[..., 1:].sum(-1, keepdim=True)).sqrt()
    parts = points, targets[..., :1] - level, on_values, on_gradients, slopes, units
    return torch.cat([part.float() for part in parts], -1), [part.shape[-1] for part in parts]


def _first_weights(d: int, members: int, generator: torch.Generator) -> list[Tensor]:
    """Small, so that the features grow from the data. A wide network has one layer less."""
    width = min(max(WIDTHS[0], 32 * math.ceil(WIDTH_PER_INPUT * d / 32)), WIDTHS[1])

    def draw(count: int, rows: int, columns: int) -> Tensor:
        return torch.randn(
            count, rows, columns, generator=generator, dtype=torch.float32, device="cpu"
        )

    def layers(count: int, inputs: int) -> Tensor:
        weights = draw(count, inputs, width) * FIRST_SIZE / inputs**0.5
        return torch.cat([weights, draw(count, 1, width) / 2], 1)

    last = pad(draw(members, width, 1) * FIRST_SIZE / width**0.5, (0, 0, 0, d + 1))
    return [layers(members, d), layers(members * (1 + (width == WIDTHS[0])), width), last]


def _batches(
    n: int, size: int, steps: int, generator: torch.Generator, device: torch.device
) -> Iterator[Tensor]:
    epochs = range(-(-steps * size // n))
    rows = torch.cat([torch.randperm(n, generator=generator, device="cpu") for _ in epochs])
    return iter(rows[: steps * size].view(steps, size).to(device))
