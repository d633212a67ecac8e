"""Whether to use a coarse model."""

from dataclasses import dataclass, replace

from torch import Tensor

from ....data.observations import observe
from ....state.fit import Fit
from ....support.tensors import known_mean
from ...likelihood.blocks import Blocks
from ...likelihood.priors import EVIDENCE
from ...likelihood.search import ModelSpec, Search
from ..blank import blank_fit, free_spec
from ..gradients.weighing import conditioned
from ..validation import MARGIN, Validated, is_better, validated
from .estimation import Coupled, Levels, coupled

_EVIDENCE_PER_ROW = 0.1  # a useless coarse model reached 0.07 by chance (wing, n=5)
# Held-out errors of few runs are mostly chance. To overrule the likelihood they need a margin of
# the first over the number of runs, and a model whose error is below the second (wing, n=5).
_FEW_RUNS_MARGIN, _SKILLED_ERROR = 10.0, 0.5
_UNEXPLAINED = 2.0  # two honest models differ by about their errors, and seldom by twice those


@dataclass(frozen=True)
class _Proposal:
    found: Coupled
    is_evident: Tensor  # (B,)


def with_coarse_model(alone: Validated, seed: int) -> Validated:
    """Where the runs bear it out, unless they clearly do better alone."""
    state = alone.state
    if state.coarse is None:
        return alone
    gains = state.fit.input_transform.gains  # as the runs showed them by themselves
    _, transform = state.coarse.design()
    blank = replace(blank_fit(state), input_transform=replace(transform, gains=gains))
    levels, spec = Levels.of(state.runs, state.coarse), free_spec(state)
    proposal = _proposal(levels, blank, spec, seed)
    found = proposal.found
    if not (proposal.is_evident or found.belief.is_same_quantity):
        return alone
    both = validated(conditioned(state.with_fit(found.fit), seed), found.optimism, seed)
    if proposal.is_evident and not _does_better_alone(alone, both):
        return both
    helps = is_better(both.residuals, alone.residuals) or _shows_what_runs_missed(
        alone, both, levels
    )
    return both if found.belief.is_same_quantity and helps else alone


def _proposal(levels: Levels, blank: Fit, spec: ModelSpec, seed: int) -> _Proposal:
    """The runs, transformed alike, must be clearly less likely without it."""
    found = coupled(levels, blank, spec, seed)
    fit = found.fit
    whole = observe(fit.input_transform.runs(levels.fine), replace(fit.scaling, rotation=None))
    without = Search.afresh(whole, Blocks.of(whole, seed), replace(spec, levels=fit.levels))
    is_contrary = fit.coupling.weight < 0
    needed = _EVIDENCE_PER_ROW * without.rows + EVIDENCE * is_contrary
    is_likelier = without.mode().loss - found.loss + found.belief.head_start > needed
    return _Proposal(found, is_likelier & _counts_by_its_values(found, needed))


def _counts_by_its_values(found: Coupled, needed: Tensor) -> Tensor:
    """Its shapes alone can fit few runs by chance, so ρ must be significant too."""
    return found.significance.square() > 2 * EVIDENCE + needed


def _does_better_alone(alone: Validated, both: Validated) -> Tensor:
    margin = MARGIN + _FEW_RUNS_MARGIN / alone.state.size.n
    has_skill = known_mean(alone.residuals.errors.square(), 1) < _SKILLED_ERROR**2
    return has_skill & is_better(alone.residuals, both.residuals, margin)


def _shows_what_runs_missed(alone: Validated, both: Validated, levels: Levels) -> Tensor:
    """Whether the two differ by far more than their errors, as at a shock between the runs."""

    def predicted(model: Validated) -> Tensor:
        fit = model.state.fit
        own = model.state.mean.values(fit.inputs(levels.guide.X))
        return fit.scaling.unwarp(own + fit.coupling.values(levels.guide.y))[0]

    apart = (predicted(both) - predicted(alone)).square().mean(1)
    errors = sum(known_mean(model.residuals.errors.square(), 1) for model in (alone, both))
    return apart > _UNEXPLAINED**2 * errors
