"""`torch-gekpls fit`."""

import argparse
import time
from typing import Any

import numpy as np

from .. import GEKPLS, KPLS, KPLSK, DirectGEK, IndirectGEK, Kriging, fit, load
from ..data.space.inference import inferred_space
from ..data.space.inputs import Integer, Real
from ..data.space.space import Space, changed
from ..io.tables.datasets import Dataset
from ..models.posterior import HeldOut
from ..models.surrogate import Surrogate
from ..models.testing import tested_on
from ..support.reporting import listed, warn
from .inputs import RunTables, pairing_lines, run_files
from .named import fitted_by_name
from .noise import known_variances
from .output import check_picture, check_targets, noting_warnings, save_figure, tell
from .ranges import inputs_of, ranges_of
from .verdict import cross_validated, verdict

_VALUE_MODELS = {"kriging": Kriging, "kpls": KPLS, "kplsk": KPLSK}
_GRADIENT_MODELS = {"gekpls": GEKPLS, "direct-gek": DirectGEK, "indirect-gek": IndirectGEK}


def run(options: argparse.Namespace) -> None:
    check_targets([options.save, options.plot], [*run_files(options), options.low_fidelity])
    check_picture(options.plot)
    with noting_warnings() as warnings:
        tables = RunTables.read(options)
        data = tables.dataset(options.output)
        train, test = _split(len(data.X), options.holdout, options.seed)
        print(f"data: {len(train)} runs to train, {len(test)} held out, {data.X.shape[1]} inputs")
        _tell_of_gradients(tables, data, options.model)
        noises = known_variances(tables, data)
        del tables
        space = _space(options, data)
        start = time.perf_counter()
        model, left_out = _fitted(options, data, noises, space, train)
    print(f"model: {model if options.verbose else options.model}")
    print(f"time: {time.perf_counter() - start:.2f} s")
    if options.explain:
        print(model.explain())
    if options.save:
        model.save(options.save)
        print(f"saved: {options.save}")
    held_out = (data.X.iloc[test], data.y.iloc[test]) if len(test) else ()
    left_out = left_out or cross_validated(model, options.seed)
    tested = tested_on(model, *held_out) if held_out else None
    if options.plot:
        from ..plots.model import summary_of

        save_figure(summary_of(model, tested or left_out, tested is not None), options.plot)
        print(f"plot: {options.plot}")
    print(*verdict(model, left_out, tested, warnings), sep="\n")


def _tell_of_gradients(tables: RunTables, data: Dataset, model: str) -> None:
    if data.dy is None:
        used = {*data.X.columns, *data.y.columns}
        spare = [
            name
            for one in (tables.main, tables.outputs)
            if one
            for column in one.data_columns
            if (name := one.names[column]) not in used
        ]
        if len(spare) >= data.X.shape[1] and model not in _GRADIENT_MODELS:
            tell("note", f"no gradients were used; give --gradients if {listed(spare)} hold them")
    elif model in _VALUE_MODELS:
        warn(f"--model {model} uses values alone, and ignores the gradients")
        return
    for line in pairing_lines(data):
        print(line)


def _space(options: argparse.Namespace, data: Dataset) -> Space | None:
    """What the flags leave open comes from all the rows, also those that are held out."""
    if not (options.bounds or options.constraints or data.is_level.any()):
        return None
    ranges = ranges_of(options.bounds, [*data.X])
    known = inputs_of({name: x for name, x in ranges.items() if x.levels or x.is_count})
    X = data.X
    if data.dy is None:  # so that whole numbers are seen to be counts
        whole = [x for x in X if X[x].dtype.kind == "f" and not (X[x] % 1).any()]
        X = X.astype(dict.fromkeys(whole, int))
    found = inferred_space(X, data.dy, known)
    usual = {name: x for name, x in found.inputs.items() if not isinstance(x, Integer)}
    usual |= {x: Real(X[x].min(), X[x].max()) for x in ranges if x not in usual}  # as declared
    return changed(found, inputs_of(ranges, usual), options.constraints)


def _split(count: int, holdout: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    if seed < 0:
        raise ValueError(f"--seed must not be negative; got {seed}")
    if not 0 <= holdout < 1:
        raise ValueError(f"--holdout must be at least 0 and below 1; got {holdout}")
    held = round(holdout * count)
    if holdout and not 2 <= held < count:
        raise ValueError(
            f"--holdout {holdout} holds out {held} of {count} rows; it needs 2 to test and 1 "
            "to train"
        )
    order = np.random.default_rng(seed).permutation(count) if held else np.arange(count)
    return order[: count - held], order[count - held :]


def _fitted(
    options: argparse.Namespace,
    data: Dataset,
    noises: dict[str, Any],
    space: Space | None,
    rows: np.ndarray,
) -> tuple[Surrogate, HeldOut | None]:
    """With the cross-validated predictions, if they were needed on the way."""
    X, y, dy = data.X.iloc[rows], data.y.iloc[rows], None if data.dy is None else data.dy[rows]
    noises = {name: variances[rows] for name, variances in noises.items()}
    if y.shape[1] == 1:
        noises = {name: variances[:, 0] for name, variances in noises.items()}
        y, dy = y.iloc[:, 0], None if dy is None else dy[:, 0]
    settings = {name: value for name in ("kernel", "trend") if (value := getattr(options, name))}
    if options.model == "auto":
        if settings:
            raise ValueError(
                "--model auto chooses the kernel and the trend itself; name a model to set them"
            )
        limit = options.memory_limit_gb
        coarse = options.low_fidelity and load(options.low_fidelity, memory_limit_gb=limit)
        chosen = {"seed": options.seed, "network": options.network, "memory_limit_gb": limit}
        return fit(X, y, dy, space, low_fidelity=coarse, **noises, **chosen), None
    if options.network is True or options.low_fidelity:
        flag = "--low-fidelity" if options.low_fidelity else "--network"
        raise ValueError(f"{flag} needs --model auto; {options.model} has none")
    if dy is None and options.model in _GRADIENT_MODELS:
        raise ValueError(f"--model {options.model} needs --gradients or --gradient-file")
    settings |= {"memory_limit_gb": options.memory_limit_gb, "bounds": space}

    def make(part: np.ndarray) -> Surrogate:
        known = {name: variances[part] for name, variances in noises.items()}
        if dy is None or options.model in _VALUE_MODELS:
            kind = _VALUE_MODELS[options.model]
            return kind(X.iloc[part], y.iloc[part], noise=known.get("noise"), **settings)
        arrays = X.iloc[part], y.iloc[part], dy[part]
        return _GRADIENT_MODELS[options.model](*arrays, **known, **settings)

    return fitted_by_name(make, X, y.index, options.seed)
