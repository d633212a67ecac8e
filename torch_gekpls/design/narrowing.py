"""The space in which the next runs are sought. It is always coded as the model's runs are."""

from functools import partial

import pandas as pd

from ..data.runs import Runs
from ..data.space.inputs import Categorical, Input, Level
from ..data.space.space import Rule, Space
from ..data.spaces_of_runs import space_of
from ..support.checks import ArrayLike
from ..support.reporting import listed, warn
from .first import checked_box


def space_to_search(runs: Runs, bounds: ArrayLike) -> Space:
    """A `Space` replaces the model's own, and plain bounds replace its ranges."""
    own = space_of(runs)
    if isinstance(bounds, Space):
        space = _coded_like(own, bounds, is_named=runs.layout.input_names is not None)
    elif bounds is None:
        space = own
    elif own.coding.levels:
        raise ValueError("the model has categories, so bounds must be a Space")
    else:
        space = space_of(runs, checked_box(bounds, runs.X[0]))
    if space.unsaved_functions:
        warn(
            "the model's space had a rule that is a function, which was not saved, so these "
            "designs may break it; give next_runs that Space as bounds"
        )
    return space


def _coded_like(own: Space, given: Space, is_named: bool) -> Space:
    """In the model's order. A category keeps all its levels, and a rule allows only the given."""
    names = [*own.inputs] if is_named else [*given.inputs]
    if len(given.inputs) != len(own.inputs) or set(names) != set(given.inputs):
        raise ValueError(
            f"bounds has the inputs {listed([*given.inputs], 12)}, but the model has "
            f"{listed([*own.inputs], 12)}"
        )
    inputs: dict[str, Input] = {}
    rules: list[Rule] = [*given.rules]
    for name, ours in zip(names, own.inputs.values(), strict=True):
        inputs[name] = theirs = given.inputs[name]
        if isinstance(ours, Categorical) != isinstance(theirs, Categorical):
            raise ValueError(f"bounds has {theirs} for {name}, but the model has {ours}")
        if isinstance(ours, Categorical) and isinstance(theirs, Categorical):
            inputs[name], allowed = ours, _among(name, theirs, ours)
            rules += [partial(_has_level, name, allowed)] * (len(allowed) < len(ours.levels))
    space = Space(inputs, rules)
    space.unsaved_functions = given.unsaved_functions
    return space


def _among(name: str, theirs: Categorical, ours: Categorical) -> list[Level]:
    """Those levels, as the model spells them."""
    alone = Space({name: ours})
    coded = alone.coding.encoded("bounds", pd.DataFrame({name: theirs.levels}, dtype=object))
    return alone.decode(coded)[name].tolist()


def _has_level(name: str, levels: list[Level], designs: pd.DataFrame) -> pd.Series:
    return designs[name].isin(levels)
