"""The mode of a posterior whose parameters go by the names of `RANGES`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from .priors import RANGES, Range
from .scoring import Evaluation, FisherScoring

MOST_STEPS = 30  # all but a few searches end in half as many
_TOLERANCE = 4e-3  # the gain for each observation, which is the relative gain in the error
_LEAST_TOLERANCE = 0.1  # a gain that no choice turns on

# Each is (B, ·).
Named = dict[str, Tensor]


@dataclass(frozen=True)
class Mode:
    parameters: Named
    loss: Tensor  # (B,): the negative log-posterior
    widths: dict[str, int]  # of the groups that were searched, in the order of the next two
    covariance: Tensor  # (B, P, P), by Laplace's approximation; zero for what could not move
    prior: Tensor  # (B, P): the precisions

    def split(self, vector: Tensor) -> Named:
        return dict(zip(self.widths, vector.split([*self.widths.values()], 1), strict=True))

    @property
    def spent_freedom(self) -> Tensor:
        """How many parameters the data fixed, and not their priors, (B,) (MacKay, 1992)."""
        variances = self.covariance.diagonal(0, 1, 2)
        return ((1 - self.prior * variances) * (variances > 0)).sum(1)


def posterior_mode(
    likelihood: Callable[[Named], Evaluation],
    start: Named,
    free: Mapping[str, Tensor | bool],
    rows: Tensor,
    ranges: Mapping[str, Range] = RANGES,
    steps: int = MOST_STEPS,
) -> Mode:
    """`likelihood` is in the groups of `free`, in their order; only their true entries move.

    `rows` (B,) counts the observations, which sets the tolerance.
    """
    widths = {name: start[name].shape[1] for name in free}

    def named(vector: Tensor) -> Named:
        return start | dict(zip(free, vector.split([*widths.values()], 1), strict=True))

    vector = torch.cat([start[name] for name in free], 1)
    moves = torch.cat([torch.zeros_like(start[name]) + free[name] for name in free], 1) > 0
    table = vector.new_tensor([ranges[name] for name in free for _ in range(widths[name])])
    least, most, reach, spread, centre = table.T
    lower, upper = least.where(moves, vector), most.where(moves, vector)
    vector, prior = vector.clamp(lower, upper), spread.pow(-2) * moves

    def posterior() -> Evaluation:
        (value, derivatives), away = likelihood(named(vector)), vector - centre

        def with_prior() -> tuple[Tensor, Tensor]:
            gradient, curvature = derivatives()
            return gradient + prior * away, curvature + prior.diag_embed()

        return value + (prior * away.square()).sum(1) / 2, with_prior

    tolerance = (_TOLERANCE * rows.to(vector.dtype)).clamp_min(_LEAST_TOLERANCE)
    optimizer = FisherScoring(vector, lower, upper, reach, tolerance)
    with torch.inference_mode():  # which spares each of its many small operations some bookkeeping
        for _ in range(steps):
            optimizer.step(posterior)
            if not optimizer.running.any():
                break
    # Where there is no prior, a range is as good as one.
    vague, both = (upper - lower).clamp_min(1).pow(-2), moves[:, None] & moves[..., None]
    covariance = torch.linalg.inv_ex(optimizer.model.curvature * both + vague.diag_embed()).inverse
    covariance = (covariance * both).nan_to_num(0.0)
    best, loss = optimizer.best.clone(), optimizer.model.value.clone()  # which autograd may see
    return Mode(named(best), loss, widths, covariance, prior + vague)
