"""Leaves out each noise, and the rotation, unless there is evidence for it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...solvers.process import ON_VALUES
from ...support.trials import where_trials
from .block_likelihood import BlockLikelihood
from .posterior_mode import Named
from .priors import EVIDENCE, OFF
from .search import FEW_STEPS, Search

_LARGE_NOISE = 0.01  # a variance, of standardised values


class _Part(NamedTuple):
    group: str  # of the parameters
    entries: Tensor  # which of that group's
    reparable: Tensor | int  # the most evidence that a second search without it could make up


def pruned(search: Search, parameters: Named) -> tuple[Named, BlockLikelihood]:
    """The parameters that are left, and the likelihood there."""
    at = BlockLikelihood(search.data, parameters)
    for part in _optional_parts(search):
        without = parameters | {part.group: parameters[part.group].masked_fill(part.entries, OFF)}
        rival = BlockLikelihood(search.data, without)
        doubtful = _may_be_roughness(search, part, rival.loss - at.loss)
        if (doubtful := doubtful & ~_is_plainly_noise(search, parameters)).any():
            without = where_trials(doubtful, search.mode(without, FEW_STEPS).parameters, without)
            rival = BlockLikelihood(search.data, without)
        if (needless := rival.loss - at.loss <= EVIDENCE).any():
            parameters = where_trials(needless, without, parameters)
            at = rival if needless.all() else BlockLikelihood(search.data, parameters)
    return parameters, at


def _optional_parts(search: Search) -> list[_Part]:
    value_rows = search.data.blocks.runs.shape[2]
    slope_rows = search.rows - value_rows
    is_on_values = torch.arange(3, device=search.rows.device) == ON_VALUES
    is_optional = ~search.spec.required
    parts = []
    if search.data.observations.sites.slots > 1:
        parts.append(_Part("noise", ~is_on_values & is_optional, slope_rows))
    if search.rotated is not None:
        count = search.data.shapes.shape[1]
        is_rotated = torch.arange(count, device=search.rows.device) == count - 1
        parts.append(_Part("shapes", is_rotated, 0))
    parts.append(_Part("noise", is_on_values & is_optional, value_rows))
    return parts


def _may_be_roughness(search: Search, part: _Part, evidence: Tensor) -> Tensor:
    """(B,): a rough kernel can do the work of a small noise, once it is let."""
    is_quick = search.data.blocks.count == 1
    return (evidence > EVIDENCE) & (evidence < part.reparable) & is_quick


def _is_plainly_noise(search: Search, parameters: Named) -> Tensor:
    """(B,): to do the work of a large noise, a kernel would have to turn between dense runs."""
    noise = parameters["noise"][:, ON_VALUES] + parameters["variance"][:, 0]
    return (noise.exp() > _LARGE_NOISE) & search.has_dense_values
