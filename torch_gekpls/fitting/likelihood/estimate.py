"""From the mode of a search to the entries of a `Fit`."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...data.observations import Observations
from ...state.fit import Fit
from ...state.parameters import Parameters
from .blocks import Blocks
from .posterior_mode import MOST_STEPS, Named
from .priors import OFF, ROUND_OFF
from .pruning import pruned
from .search import ModelSpec, Search


@dataclass(frozen=True)
class Estimate:
    parameters: Parameters
    learned: Tensor
    matern_share: Tensor
    gaussian_rate: Tensor
    rotation: Tensor | None  # (B, d, d): the axes of its θ; None for those that the runs came in

    def applied(self, fit: Fit) -> Fit:
        fit = replace(fit, parameters=self.parameters, learned=self.learned)
        if fit.gaussian_rate is None:  # a named model, whose kernel and axes are given
            return fit
        if self.rotation is not None:
            fit = replace(fit, scaling=replace(fit.scaling, rotation=self.rotation))
        fit = replace(fit, matern_share=self.matern_share, gaussian_rate=self.gaussian_rate)
        return replace(fit, slope_nugget=_slope_nugget(fit))


def _slope_nugget(fit: Fit) -> Tensor:
    """A rotation spreads round-off, and what passed for that in the search must in the model."""
    return ROUND_OFF / fit.parameters.variance.exp() * fit.scaling.rotates


def estimate_at(search: Search, parameters: Named) -> Estimate:
    precision, rotation = _principal_axes(search, parameters)
    start = Parameters.starting_at(precision / 2)
    learned = parameters["noise"] > OFF
    noise = parameters["noise"].where(learned, start.noise)
    odds = parameters["matern_odds"][:, 0]
    return Estimate(
        parameters=Parameters(start.theta, noise, parameters["variance"][:, 0]),
        learned=learned,
        matern_share=odds.sigmoid() * (odds > OFF),
        gaussian_rate=parameters["gaussian_rate"][:, 0].exp(),
        rotation=rotation,
    )


def _principal_axes(search: Search, parameters: Named) -> tuple[Tensor, Tensor | None]:
    """The precisions (B, d) of Λ, and their axes if any trial rotates."""
    H = search.diagonals.shape[1]
    weights = parameters["shapes"].softmax(1) * parameters["size"].exp()
    precision = (weights[:, :H, None] * search.diagonals).sum(1)
    if "scales" in parameters:
        precision = precision * parameters["scales"].exp()
    turns = parameters["shapes"][:, H:] > OFF  # (B, 1)
    if search.rotated is None or not turns.any():
        return precision, None
    root = search.rotated.root()
    metric = torch.baddbmm(precision.diag_embed(), root * weights[:, H:, None], root.mT)
    spectrum, axes = _eigenpairs(metric, search.rotated.turned)
    spectrum = spectrum.maximum(1e-14 * spectrum.amax(1, keepdim=True))  # less is round-off
    axes = axes.where(turns[..., None], torch.ones_like(precision).diag_embed())
    return spectrum.where(turns, precision), axes.contiguous()


def _eigenpairs(metric: Tensor, turned: Tensor) -> tuple[Tensor, Tensor]:
    """The inputs that are not `turned` come first, and stay axes without any round-off."""
    if turned.all():
        return torch.linalg.eigh(metric)
    B, d = turned.shape
    spectrum, axes = metric.new_empty(B, d), torch.zeros_like(metric)
    for trial, mixed in enumerate(turned):
        kept = int((~mixed).sum())
        spectrum[trial, :kept] = metric[trial].diagonal()[~mixed]
        axes[trial, ~mixed, :kept] = torch.ones_like(spectrum[trial, :kept]).diag()
        found = torch.linalg.eigh(metric[trial, mixed][:, mixed])
        spectrum[trial, kept:], axes[trial, mixed, kept:] = found
    return spectrum, axes


def best_estimate(search: Search, start: Named | None = None, steps: int = MOST_STEPS) -> Estimate:
    """At the search's mode, without the parts that lack evidence."""
    parameters, _ = pruned(search, search.mode(start, steps).parameters)
    return estimate_at(search, parameters)


def estimated(
    observations: Observations,
    spec: ModelSpec,
    seed: int,
    steps: int = MOST_STEPS,
    last: Fit | None = None,
) -> Estimate:
    """Afresh, or from the `last` fit's hyperparameters and in its axes."""
    blocks = Blocks.of(observations, seed)
    if last is None:
        return best_estimate(Search.afresh(observations, blocks, spec), steps=steps)
    search = Search.in_shape(observations, blocks, spec, last.process().precision)
    return best_estimate(search, search.resumed(last), steps)
