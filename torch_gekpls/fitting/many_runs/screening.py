"""Sets aside the wild ones among many runs."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...data.neighbours import nearest
from ...data.outliers import without_wild_gradients
from ...data.runs import Runs
from ...kernels.network import Network
from ...solvers.dense import DenseSolver
from ...solvers.process import PosteriorMean, Process
from ...state.fit import Fit
from ...support.tensors import one_trial

_CHUNK_RUNS = 2000
# The rows of the exact model by which a suspect's neighbours may vouch for it.
_NEARBY_ROWS, _LEAST_NEARBY_RUNS = 300, 3
# They do if they explain this share of its distance from the pilot.
_VOUCHED = 0.5


@dataclass(frozen=True)
class Screen:
    """Sets aside wild gradients, and whole runs whose value a smooth pilot model finds wild.

    Least squares would spread such a run's error over the whole surrogate.
    """

    fit: Fit
    reference: Runs  # transformed
    pilot: PosteriorMean | Network
    limit: Tensor
    # With this, a run stays if its neighbours bear it out: the pilot missed a real feature.
    process: Process | None = None

    def __call__(self, runs: Runs) -> tuple[Runs, Tensor]:
        """The runs transformed, with NaN for what is set aside; and how many that is."""
        runs = self.fit.input_transform.runs(runs)
        misses = residuals(runs, self.fit, self.pilot).abs()
        wild = misses > self.limit
        for trial, row in wild.nonzero().tolist() if self.process else ():
            wild[trial, row] = self._nearby_miss(runs, trial, row) > _VOUCHED * misses[trial, row]
        dy = None if runs.dy is None else runs.dy.masked_fill(wild[..., None], torch.nan)
        kept = replace(runs, y=runs.y.masked_fill(wild, torch.nan), dy=dy)
        kept, steep = without_wild_gradients(kept, self.reference)
        return kept, steep + wild.sum(1)

    def in_chunks(self, runs: Runs) -> tuple[Runs, Tensor]:
        """The same of the user's runs, with no work array of their full size."""
        runs = replace(runs, y=runs.y.clone(), dy=None if runs.dy is None else runs.dy.clone())
        counts = []
        for start in range(0, runs.X.shape[1], _CHUNK_RUNS):
            part = runs.sliced(slice(start, start + _CHUNK_RUNS))
            kept, count = self(part)
            counts.append(count)
            part.y.copy_(kept.y)
            if part.dy is not None and kept.dy is not None:
                part.dy.masked_fill_(
                    kept.dy.isnan() & (self.fit.input_transform.gains != 0), torch.nan
                )
        return runs, torch.stack(counts).sum(0)

    def _nearby_miss(self, runs: Runs, trial: int, row: int) -> Tensor:
        """By how much the run is missed by an exact model of the nearest others."""
        assert self.process is not None
        scaling, process = one_trial(self.fit.scaling, trial), one_trial(self.process, trial)
        fit = replace(self.fit, scaling=scaling, network=one_trial(self.fit.network, trial))
        others = one_trial(self.reference, trial)
        run = one_trial(runs, trial).sliced(slice(row, row + 1))
        points = scaling.inputs(others.X)
        slots = 1 if others.dy is None else 1 + points.shape[-1]
        count, apart = max(_LEAST_NEARBY_RUNS, _NEARBY_ROWS // slots), (others.X != run.X).any(-1)
        rows = nearest(scaling.inputs(run.X), points, count, process.precision, apart)[1][:, 0]
        near = fit.observed(others.take(rows))
        return residuals(run, fit, DenseSolver.solve(near, process).mean).abs()[0, 0]


def residuals(runs: Runs, fit: Fit, mean: PosteriorMean | Network) -> Tensor:
    """Of transformed runs, in standard deviations of the values, (B, n)."""
    whole = mean if isinstance(mean, Network) else fit.with_network(mean)
    predicted = whole.values(fit.scaling.inputs(runs.X))
    return (runs.y - fit.scaling.user_values(predicted)) / fit.scaling.spread
