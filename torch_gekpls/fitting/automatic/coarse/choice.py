"""Whether to use a coarse model, and how."""

import math
from dataclasses import replace

from ....data.observations import observe
from ....support.tensors import TINY
from ...diagnosis.trust import is_off
from ...likelihood.blocks import Blocks
from ...likelihood.search import ModelSpec, Search
from ..blank import blank_fit, free_spec
from ..charges import for_evidence, not_followed
from ..gradients.weighing import weighed_and_solved
from ..validation import Validated, best_of, witness
from .estimation import Coupled, Levels, coupled, on_a_line

_SKILLED_ERROR = 0.5  # of the values' spread
# Two honest models differ by about their errors, but few runs tell those only roughly.
_UNEXPLAINED = 4.0
_LEAST_RUNS = 3  # to hold one out of a straight line; with fewer, the user's word is all there is


def with_coarse_model(alone: Validated, seed: int) -> Validated:
    state = alone.state
    if state.coarse is None:
        return alone
    levels = Levels.of(state.runs, state.coarse)
    # A gross gain is a fault that the runs have shown; a mild one only suited the model of those.
    gains = state.fit.input_transform.gains
    gains = gains.where(is_off(gains), 1.0)
    _, transform = state.coarse.design()
    blank, spec = blank_fit(state), free_spec(state)
    sloped = replace(blank, input_transform=replace(transform, gains=gains))
    on_values = replace(blank, input_transform=replace(transform, gains=0 * gains))

    found = {"with the coarse model": coupled(levels, sloped, spec, seed)}
    if state.size.n < _LEAST_RUNS:
        model = _solved(alone, found["with the coarse model"], seed)
        return model.telling("There are too few fine runs to test the coarse model on.")
    # Few runs can mislead the tuning. So can dy, at a feature that the coarse model misplaces.
    found["a line from its values to the fine ones"] = on_a_line(levels, on_values, spec, seed)

    rivals = []
    for name, one in found.items():
        model = _solved(alone, one, seed)
        charges = for_evidence(_evidence(levels, one, spec, seed), state.size.n)
        rivals.append(model.entered(name, charges | not_followed(witness(model.state, seed))))
    charges = not_followed(witness(state, seed)) | _for_missed_feature(alone, rivals[-1], levels)
    rivals.insert(0, alone.entered("the fine runs alone", charges))
    return best_of("Does the coarse model help?", rivals, seed)


def _for_missed_feature(alone: Validated, line: Validated, levels: Levels) -> dict[str, float]:
    """A coarse model that the runs bear out may show what lies between them, such as a shock.

    The two then differ by far more than their errors, and that distance is the true error alone.
    """
    own, of_line = (math.sqrt(x.held_out.mean_square) for x in (alone, line))
    X, spread = levels.guide.X, alone.state.fit.scaling.spread
    first, second = (x.state.fit.scaling.user_values(x.state.warped_mean(X)) for x in (alone, line))
    apart = float(((first - second) / spread).square().mean().sqrt())
    if of_line > _SKILLED_ERROR or apart < _UNEXPLAINED * math.hypot(own, of_line):
        return {}
    return {"missed feature": math.log(apart / (own + TINY))}


def _solved(alone: Validated, found: Coupled, seed: int) -> Validated:
    model = weighed_and_solved(alone.state.with_fit(found.fit), found.tuned_share, seed)
    return replace(model, story=alone.story)


def _evidence(levels: Levels, found: Coupled, spec: ModelSpec, seed: int) -> float:
    """By how much the runs, transformed alike, are less likely without the coarse model."""
    fit = found.fit
    whole = observe(fit.input_transform.runs(levels.fine), replace(fit.scaling, rotation=None))
    without = Search.afresh(whole, Blocks.of(whole, seed), replace(spec, levels=fit.levels))
    return float(without.mode().loss - found.loss)
