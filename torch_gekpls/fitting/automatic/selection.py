"""The outer choices of `gk.fit`: which runs to tune on, and which inputs get a logarithm."""

from dataclasses import replace

import torch
from torch import Tensor

from ...data.lens import Lens
from ...data.runs import Runs
from ...data.scaling import Scaling
from ...solvers.process import MOST_VARIANCE
from ...support.tensors import joined_trials, one_trial, where_trials
from .design import Design
from .logarithms import candidate_floors
from .reading import Reader, Reading
from .thinning import spread_out_runs
from .trust import read_with_care
from .tuner import LEAST_RUNS
from .validation import Folds

# The gain in the log of the held-out squared error for which a logarithm is believed.
_LOG_GAIN = 0.1
# Each logarithm that is judged by itself costs a whole fit.
_MOST_SINGLE_LOGS = 4


def best_reading(reader: Reader) -> Reading:
    reading = _thinned_reading(reader)
    ignored = (~reading.lens.gains.any(-1)[:, 0]).tolist()
    if not any(ignored):
        return reading
    # Gradients that are ignored must leave no trace in the other choices.
    readings = [one_trial(reading, trial) for trial in range(len(ignored))]
    values = replace(reader, runs=replace(reader.runs, dy=None, gradient_noise=None))
    for trial in (trial for trial, flag in enumerate(ignored) if flag):
        alone = _thinned_reading(replace(one_trial(values, trial), most_variance=MOST_VARIANCE))
        readings[trial] = replace(alone, lens=replace(alone.lens, gains=0 * alone.lens.gains))
    return joined_trials(readings)


def _thinned_reading(reader: Reader) -> Reading:
    floors = candidate_floors(_runs(reader))
    subsets = _spread_out(reader, replace(Lens.clear(floors), log_floors=floors))
    if all(rows is None for rows in subsets):
        return _with_best_logs(reader, floors)
    readings = []
    for trial, rows in enumerate(subsets):
        whole = one_trial(reader, trial)
        reading = _with_best_logs(_narrowed(whole, rows), floors[trial, None])
        if rows is not None:  # only the clusters show a small noise
            design = whole.tuner(reading.lens).with_noise_refitted(reading.design)
            reading = replace(reading, design=design)
        readings.append(reading)
    return joined_trials(readings)


def resumed_design(reader: Reader, lens: Lens, design: Design) -> Design:
    """The same choices, with the hyperparameters moved on from where they were."""
    subsets = _spread_out(reader, lens)
    if all(rows is None for rows in subsets):
        return reader.tuner(lens).resume(design)
    designs = []
    for trial, rows in enumerate(subsets):
        whole, own = one_trial(reader, trial), one_trial(lens, trial)
        moved = _narrowed(whole, rows).tuner(own).resume(one_trial(design, trial))
        designs.append(moved if rows is None else whole.tuner(own).with_noise_refitted(moved))
    return joined_trials(designs)


def _runs(reader: Reader) -> Runs:
    return reader.runs if reader.rows is None else reader.runs.take(reader.rows)


def _spread_out(reader: Reader, lens: Lens) -> list[Tensor | None]:
    runs = lens.runs(_runs(reader))
    return spread_out_runs(Scaling.of(runs).inputs(runs.X))


def _narrowed(reader: Reader, rows: Tensor | None) -> Reader:
    if rows is None:
        return reader
    return replace(reader, rows=rows[None] if reader.rows is None else reader.rows[:, rows])


def _with_best_logs(reader: Reader, floors: Tensor) -> Reading:
    """All the candidates together are tried, and then each is turned the other way."""
    clear = Lens.clear(floors)
    folds = Folds.of(reader.plain(clear), reader.seed)
    best = read_with_care(reader, clear, folds)
    rank = (floors != 0).cumsum(-1) * (floors != 0)
    count = int(rank.max()) if folds.runs >= LEAST_RUNS else 0
    singles = range(1, 1 + min(count, _MOST_SINGLE_LOGS)) if count > 1 else ()
    for turned in [rank > 0][:count] + [rank == position for position in singles]:
        logged = best.lens.log_floors != 0
        rival = read_with_care(reader, replace(clear, log_floors=floors * (logged ^ turned)), folds)
        margin = torch.where((logged & turned).any(-1)[:, 0], -_LOG_GAIN, _LOG_GAIN)
        better = turned.any(-1)[:, 0] & (rival.score < best.score - margin)
        best = where_trials(better, rival, best)
    return reader.nested(best, folds)
