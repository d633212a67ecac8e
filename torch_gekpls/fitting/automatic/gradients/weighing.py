"""Solves for all the runs, with a gain on the gradients or a discrepancy δ if the values ask."""

from dataclasses import replace

import torch
from torch import Tensor

from ....solvers.dense import Dense, DenseSolver
from ....solvers.process import MOST_VARIANCE, ON_VALUES
from ....solvers.slope_factor import SlopeFactor
from ....state.fit import Discrepancy, Fit
from ....state.state import State
from ....support.tensors import map_tensors
from ... import LEAST_RUNS
from ...likelihood.posterior_mode import Mode, posterior_mode
from ...likelihood.priors import EVIDENCE, OFF, RANGES, RUNS_PER_AXIS
from ..blank import free_spec
from ..charges import CHANGE
from ..contest import QUICK_ROWS
from ..validation import Validated, best_of, validated
from .conditional import GradientConditional
from .discrepancy import DiscrepancyLikelihood, Parts
from .gains import FAULT_EVIDENCE

# Three nested models.
_AGREED, _WITH_GAIN, _WITH_DISCREPANCY = range(3)
_NEEDED_EVIDENCE = (0.0, FAULT_EVIDENCE / 2, FAULT_EVIDENCE / 2 + EVIDENCE)
_AGREEMENT = 3e-5  # values that the gradients give to within this leave only round-off to explain
_MOST_DISCREPANCY = 1e6  # δ's variance over f's, so that f stays above δ's round-off


def weighed_and_solved(state: State, tuned_share: Tensor, seed: int) -> Validated:
    if state.size.slots == 1 or state.size.n < LEAST_RUNS:
        return validated(state, tuned_share, seed)
    if isinstance(state.backend, Dense) or state.size.rows <= QUICK_ROWS:
        return validated(_by_factor(state), tuned_share, seed)

    model = validated(state, tuned_share, seed)
    fit = weighed(state, GradientConditional.iterated(state.observations, state.fit.process()))
    if fit is state.fit:
        return model
    # Without C, the integral's own error can pass for a gain and δ, so the likelihood is no proof.
    rival = validated(state.with_fit(fit), tuned_share, seed)
    rivals = model.entered("they agree"), rival.entered("they differ by a gain or a bias", CHANGE)
    return best_of("Do the gradients agree with the values?", rivals, seed)


def _by_factor(state: State) -> State:
    """The gradients' part of the factor serves the weighing first, and then the solver."""
    observations, process = state.observations, state.fit.process()
    slopes = SlopeFactor.of(observations, process)
    state = state.with_fit(weighed(state, GradientConditional.exact(observations, process, slopes)))
    # Known noise is in units of the process variance, which may have moved.
    if not isinstance(state.backend, Dense) or observations.noise is not None:
        return state
    return state.with_solver(DenseSolver.after(slopes, state.observations, state.fit.process()))


def weighed(state: State, data: GradientConditional) -> Fit:
    """The state's fit, with a gain or with that and δ, if there is evidence for them."""
    disagree = data.mean_square(data.centred(data.values - data.mean)) > _AGREEMENT**2
    if not disagree:
        return state.fit
    is_noisy = bool(free_spec(state).required[0, ON_VALUES])
    return _with_likeliest_model(state.fit, data, is_noisy)


def _with_likeliest_model(fit: Fit, data: GradientConditional, is_noisy: bool) -> Fit:
    """The three models are searched as one batch. `is_noisy` is known beforehand."""
    models = torch.arange(3, device=data.points.device)
    thrice = map_tensors(data, lambda tensor: torch.cat([tensor] * 3))
    likelihood = DiscrepancyLikelihood(thrice, has_gain=models >= _WITH_GAIN)
    mode = _mode(likelihood, thrice, has_discrepancy=models == _WITH_DISCREPANCY)
    best = int((mode.loss + mode.loss.new_tensor(_NEEDED_EVIDENCE)).nan_to_num(torch.inf).argmin())
    if best == _AGREED:
        return fit

    noiseless = mode.parameters | {"value_noise": torch.full_like(thrice.mean[:, :1], OFF)}
    loss_without_noise, _ = likelihood(noiseless)
    loss, _ = likelihood(mode.parameters)  # last, so that its gain is the mode's
    shows_noise = loss_without_noise[best] > loss[best] + EVIDENCE
    parts = Parts(*(part[best, None] for part in likelihood.parts(mode.parameters)))
    variance = _process_variance(fit, parts, mode.parameters["conditional_scale"][best, None])

    noise, learned = fit.parameters.noise.clone(), fit.learned.clone()
    noise[:, ON_VALUES] = (parts.noise[:, 0] / variance).log()
    learned[:, ON_VALUES] = shows_noise | is_noisy
    gains = fit.input_transform.gains * likelihood.gain[best]
    share = parts.variance[:, 0] / variance * (best == _WITH_DISCREPANCY)
    return replace(
        fit,
        parameters=replace(fit.parameters, noise=noise, variance=variance.log()),
        learned=learned,
        input_transform=replace(fit.input_transform, gains=gains),
        discrepancy=Discrepancy(share, parts.shapes.sum(1)),
    )


def _mode(
    likelihood: DiscrepancyLikelihood, data: GradientConditional, has_discrepancy: Tensor
) -> Mode:
    zero = torch.zeros_like(data.mean[:, :1])
    start = {"conditional_scale": zero, "value_noise": zero}
    start["discrepancy"] = zero.where(has_discrepancy[:, None], OFF)
    start["discrepancy_shapes"] = zero.repeat(1, 3)
    if _scales_each_input(data):
        start["discrepancy_scales"] = torch.zeros_like(data.points[:, 0])
    free: dict[str, Tensor | bool] = {
        name: has_discrepancy[:, None] if name.startswith("discrepancy") else True for name in start
    }
    return posterior_mode(likelihood, start, free, data.seen.sum(1))


def _scales_each_input(data: GradientConditional) -> bool:
    """δ is seen in the values alone, so it takes several for each of its length scales."""
    _, n, d = data.points.shape
    return n > RUNS_PER_AXIS * d


def _process_variance(fit: Fit, parts: Parts, log_scale: Tensor) -> Tensor:
    """f's, times s. Where C is round-off s says nothing, so it counts only within its prior."""
    reach = 2 * RANGES["conditional_scale"].spread
    beyond_reach = log_scale - log_scale.clamp(-reach, reach)
    variance = fit.parameters.variance[:, None].exp() * parts.scale * (-beyond_reach).exp()
    least = parts.variance.maximum(parts.noise) / _MOST_DISCREPANCY
    return variance.maximum(least).clamp_max(MOST_VARIANCE)[:, 0]
