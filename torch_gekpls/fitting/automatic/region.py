"""Points where a user is likely to ask: like the runs, and so at times a little beyond them."""

import torch
from torch import Tensor

from ...data.runs import Runs
from ...support.tensors import TINY

PROBES = 400  # so that about 20 lie in the outer twentieth of each input
_MIDDLE_OF_DECADES = 0.15  # an even design has its median at half its largest; two decades at 0.1


def probes(runs: Runs, seed: int) -> Tensor:
    """(B, PROBES, d). Each input has the runs' distribution, and any clear correlation is kept.

    That is a Gaussian copula. It treats all inputs alike, so their order does not matter.
    """
    X, (_, n, _) = runs.X, runs.X.shape
    ordered, order = X.sort(dim=1, stable=True)
    ranks = order.argsort(1)
    scores = torch.special.ndtri((ranks + 1).to(X.dtype) / (n + 1))
    scores = scores / scores.norm(dim=1, keepdim=True).clamp_min(TINY)

    generator = torch.Generator().manual_seed(seed)
    draws = torch.randn(2, PROBES, n, generator=generator, dtype=X.dtype, device="cpu").to(X.device)
    correlated = draws[0] @ scores
    own_ranks = ranks[:, torch.arange(PROBES, device=X.device) % n]
    independent = draws[1].expand(len(X), -1, -1).gather(2, own_ranks)
    chance = _share_by_chance(scores)[:, None, None]
    shares = torch.special.ndtr(chance.sqrt() * independent + (1 - chance).sqrt() * correlated)
    points = _quantiles(_with_ends(ordered, runs.bounds), shares)

    # No design lies between two levels, where a trend may be quite unknown.
    for is_own in _stepped_inputs(runs):
        rows = torch.randint(n, (PROBES,), generator=generator, device="cpu").to(X.device)
        points = X[:, rows].where(is_own, points)
    return points


def _stepped_inputs(runs: Runs) -> list[Tensor]:
    """The columns of each count or category, as masks (B, 1, d).

    Without a space, the switches of 0 or 1 that have no derivative stand for one category.
    """
    X, space = runs.X, runs.layout.space
    if space is not None:
        source, stepped = X.new_tensor(space.coding.source), (~space.coding.is_real).nonzero()[0]
        return [(source == int(axis)).expand_as(X[:, :1]) for axis in stepped]
    is_switch = ((X == 0) | (X == 1)).all(1, keepdim=True)
    if runs.dy is not None:
        is_switch &= ~runs.dy.nan_to_num(0.0).any(1, keepdim=True)
    # With no other input, the probes would be the runs themselves.
    return [is_switch & ~is_switch.all(-1, keepdim=True)]


def declared_logarithms(runs: Runs) -> Tensor:
    """(B, 1, d): the inputs that the space calls logarithmic."""
    row, space = runs.X[:, :1], runs.layout.space
    if space is None:
        return torch.zeros_like(row, dtype=torch.bool)
    return row.new_tensor(space.coding.is_log[space.coding.source]).bool().expand_as(row)


def spans_decades(X: Tensor) -> Tensor:
    """(B, 1, d): the inputs whose runs are spread more evenly in their logarithm."""
    sizes = X.abs().sort(1).values
    return sizes[:, X.shape[1] // 2, None] < _MIDDLE_OF_DECADES * sizes[:, -1:]


def _share_by_chance(scores: Tensor) -> Tensor:
    """(B,): of the squared correlations among the inputs, each of which chance makes 1 / n."""
    _, n, d = scores.shape
    gram = scores.mT @ scores if d <= n else scores @ scores.mT
    found = gram.square().sum((1, 2)) - d
    return (d * (d - 1) / max(n - 1, 1) / found.clamp_min(TINY)).clamp_max(1)


def _with_ends(ordered: Tensor, bounds: Tensor | None) -> Tensor:
    """One more step on each side, like the outermost few, but not past a bound or zero."""
    least, most = ordered[:, :1], ordered[:, -1:]
    steps = min(2, ordered.shape[1] - 1)

    def beyond(end: Tensor, inner: Tensor) -> Tensor:
        stepped = end + (end - inner) / max(steps, 1)
        in_proportion = end * (end / inner).sqrt()
        nears_zero = spans_decades(ordered) & (end / inner > 0) & (end / inner < 1)
        return in_proportion.where(nears_zero, stepped * (stepped * end > 0))

    below, above = (
        beyond(least, ordered[:, steps, None]),
        beyond(most, ordered[:, -1 - steps, None]),
    )
    if bounds is not None:
        below = below.maximum(bounds[:, :1].minimum(least))
        above = above.minimum(bounds[:, 1:].maximum(most))
    return torch.cat([below, ordered, above], 1)


def _quantiles(ordered: Tensor, shares: Tensor) -> Tensor:
    places = shares * (ordered.shape[1] - 1)
    lower = places.long().clamp_max(ordered.shape[1] - 2)
    return ordered.gather(1, lower).lerp(ordered.gather(1, lower + 1), places - lower)
