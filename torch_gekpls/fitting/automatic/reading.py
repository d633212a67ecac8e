"""A way to read the runs, with the design that suits it and its held-out errors."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...data.lens import Lens
from ...data.observations import Observations, observe
from ...data.outliers import without_wild_gradients
from ...data.runs import Runs
from ...data.scaling import Scaling
from ...solvers.process import MOST_VARIANCE
from ...support.tensors import TINY, map_tensors
from .design import Design
from .tuner import Tuner
from .validation import Folds, Validation, cross_validate

# With fewer observations than this for each length scale, the choices fit the folds too well for
# their errors to be believed. With more runs than this the excess is small, and slow to find.
_ROWS_PER_CHOICE, _MOST_NESTED_RUNS = 6, 60


@dataclass(frozen=True)
class Reading:
    lens: Lens
    design: Design
    validation: Validation
    is_partial: Tensor  # (B,): whether the validation had only a sample of the runs

    @property
    def error(self) -> Tensor:
        """The mean square on held-out values, which is comparable between lenses, (B,)."""
        return self.validation.mean_square

    @property
    def score(self) -> Tensor:
        return self.error.clamp_min(TINY).log()


def plain_observations(runs: Runs) -> Observations:
    """The runs in scaled units, before any of a design's choices."""
    return observe(runs, Scaling.of(runs))


@dataclass(frozen=True)
class Reader:
    """The runs that readings are made of."""

    runs: Runs
    required_noise: Tensor
    seed: int
    most_variance: float
    rows: Tensor | None = None  # (B, r): those that choices are made on; None for all

    def plain(self, lens: Lens) -> Observations:
        runs = lens.runs(self.runs)
        plain = plain_observations(without_wild_gradients(runs, runs)[0])
        return plain if self.rows is None else plain.take(self.rows[:, None])

    def tuner(self, lens: Lens) -> Tuner:
        most = MOST_VARIANCE if lens.ignores_gradients else self.most_variance
        return Tuner(self.plain(lens), self.required_noise, self.seed, most)

    def read(self, lens: Lens, folds: Folds) -> Reading:
        n = (self.runs.y if self.rows is None else self.rows).shape[1]
        is_partial = torch.full_like(self.required_noise[:, 0], folds.runs < n)
        return Reading(lens, *self.tuner(lens).choose(folds), is_partial)

    def nested(self, reading: Reading, folds: Folds) -> Reading:
        """On little data, with the errors of designs that were made without each fold."""
        (B, K, _), n = folds.held.shape, folds.runs
        plain = self.plain(reading.lens)
        rows, d = plain.sites.mask().sum((1, 2)), plain.sites.points.shape[-1]
        little = (rows < _ROWS_PER_CHOICE * (d + 3)) & (reading.design.discrepancy.variance == 0)
        if not (2 < n <= _MOST_NESTED_RUNS and little.any()):
            return reading
        train, required = plain.take(folds.kept), self.required_noise.repeat_interleave(K, 0)
        designs = Tuner(train, required, self.seed, MOST_VARIANCE).choose(
            Folds.of(train, self.seed)
        )[0]
        each = map_tensors(plain, lambda tensor: tensor.repeat_interleave(K, 0))
        single = map_tensors(folds, lambda tensor: tensor.flatten(0, 1)[:, None])
        honest, misses = cross_validate(each, designs, single).misses, reading.validation.misses
        errors = torch.where(little[:, None], honest.errors.reshape(B, -1), misses.errors)
        misses = replace(misses, errors=errors)
        return replace(reading, validation=replace(reading.validation, misses=misses))
