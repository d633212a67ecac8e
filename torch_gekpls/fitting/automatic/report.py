"""What `gk.fit` tells the user of the gradients and of its own skill."""

import torch
from torch import Tensor

from ...data.consistency import TOLERATED_FACTOR
from ...data.scaling import Scaling
from ...state.calibration import HeldOutResiduals
from ...state.state import State
from ...support.reporting import listed
from ...support.tensors import TINY, known_mean
from ..constants import (
    JUMP_SHARE,
    LEAST_RUNS,
    LEAST_TRUST,
    MENDED_TRUST,
    MOST_NAMES,
    NAMED_SHARE,
    NO_SKILL,
    PROBED_RUNS,
    RANGE_TOLERANCE,
)

_BIASED = "The adjoint is biased, or the values have jumps that gradients cannot see"
_DROPPED = "the values alone predict as well, so all of dy was ignored"


def _slopes(state: State) -> tuple[Tensor, Tensor]:
    """The given derivatives, and the fitted ones, per range; (B, n, d) each."""
    fit, runs = state.fit, state.runs.sliced(slice(None, None, -(-state.size.n // PROBED_RUNS)))
    assert runs.dy is not None
    x, unit = fit.inputs(runs.X), fit.scaling.slope_unit()
    values, slopes = state.mean.values(x), fit.scaling.user_gradients(state.mean.gradients(x))
    if (level := state.used_coarse) is not None:
        coarse = level.mean(runs.X)
        factor = (fit.coupling.slopes(coarse) * fit.scaling.spread)[..., None]
        slopes = slopes + factor * level.gradient(runs.X) / fit.input_transform.slopes(runs.X)
        values = values + fit.coupling.values(coarse)
    fitted = slopes * fit.scaling.unwarp(values)[1][..., None] * unit
    given = runs.dy / fit.input_transform.slopes(runs.X) * unit
    return given.nan_to_num(0.0), fitted.masked_fill(given.isnan(), 0.0)


def gradient_trust(state: State) -> Tensor:
    """One less the relative distance between the two, (B,)."""
    if state.runs.dy is None:
        return torch.ones_like(state.fit.calibration)
    (given, fitted), gains = _slopes(state), state.fit.input_transform.gains
    return _trust(given * gains, fitted) * gains.any(-1)[:, 0]


def _trust(given: Tensor, fitted: Tensor) -> Tensor:
    apart, *sizes = (part.norm(dim=(-2, -1)) for part in (given - fitted, given, fitted))
    # Slopes below this are the round-off of standardised values.
    trust = 1 - apart / sizes[0].maximum(sizes[1]).clamp_min(1e-8)
    return trust.clamp_min(0)


def trust_warning(state: State, unresolved: Tensor) -> str | None:
    """Say which derivatives were largely discounted and why, but not in `unresolved` trials."""
    if state.runs.dy is None:
        return None
    given, fitted = _slopes(state)
    layout, causes = state.runs.layout, []
    for trial in (~unresolved).nonzero()[:, 0].tolist():
        if cause := _cause(state, trial, given[trial], fitted[trial]):
            causes.append(f"dy contradicts y{layout.which(trial)}: {cause}")
    return (
        ". ".join(causes[:3]) + (f". So do {len(causes) - 3} more fits" if causes[3:] else "")
        or None
    )


def _cause(state: State, trial: int, given: Tensor, fitted: Tensor) -> str | None:
    fit, layout = state.fit, state.runs.layout
    gains, energy = fit.input_transform.gains[trial, 0], fitted.square().sum(0)
    remedies, is_dropped = (". They were rescaled", ". That was mended"), not gains.any()

    def named(inputs: Tensor) -> str:
        if inputs.all() and len(inputs) > MOST_NAMES:
            return "all inputs"
        return listed(
            [layout.input_label(axis) for axis in inputs.nonzero()[:, 0].tolist()], MOST_NAMES
        )

    unexplained = (
        f"the values alone predict as well, so the derivatives of {named(energy >= 0)} were "
        "ignored. They may belong to another output, be in another order, be noisy, or miss "
        "jumps in the values"
    )
    if is_dropped:  # the model of the values may still show what is wrong with them
        gains = ((given * fitted).sum(0) / given.square().sum(0)).nan_to_num(0.0, 0.0, 0.0)
        alike = _trust((given * gains).T[..., None], fitted.T[..., None]) > LEAST_TRUST
        matters = energy > NAMED_SHARE**2 * energy.sum()
        if energy[alike].sum() <= LEAST_TRUST * energy.sum() or not energy.any():
            return unexplained
        gains = torch.where(alike, gains, (~matters).to(gains.dtype))
        remedies = "", ""
    trust = float(_trust(given * gains, fitted))
    apart = (given * gains - fitted).square().sum(0)
    used, causes = gains != 0, []
    off, ranges = used & is_off(gains), Scaling.of(state.runs).width[trial, 0]
    # A gain beside a large discrepancy is a discount, not a change of units.
    mended = off.any() and (trust > MENDED_TRUST or not used.all() or (gains < 0).any())
    if mended and _is_normalisation(gains[used], ranges[used]):
        causes.append(
            f"the derivatives of {named(off)} agree once each is scaled by its input's range, so "
            f"dy seems taken with respect to normalised inputs{remedies[0]}"
        )
    elif mended and (off == used).all() and not is_off(gains[used] / gains[used][0]).any():
        fault = _fault(float(gains[used].mean()))
        causes.append(f"the derivatives of {named(off)} seem {fault}{remedies[0]}")
    elif mended:
        axes = off.nonzero()[:, 0].tolist()
        faults = [f"{layout.input_label(i)} seems {_fault(float(gains[i]))}" for i in axes]
        causes.append(f"the derivative of {listed(faults)}{remedies[1]}")
    if (ignored := ~used & (energy > 1e-6 * energy.sum())).any():
        causes.append(
            f"the derivatives of {named(ignored)} do not match the values, and were ignored. An "
            "integer input, a detached graph or a missing term of the adjoint does that"
        )
    elif trust < LEAST_TRUST or (off.any() and not mended):
        noisy = not fit.discrepancy.variance[trial]
        causes.append(
            f"the gradients were trusted to only {trust:.0%}, least in "
            f"{named(apart > NAMED_SHARE * apart.max())}. "
            + (
                "They are noisy, or the function varies faster than the runs can show"
                if noisy
                else _BIASED
            )
        )
    elif (share := _unseen_share(state, trial)) > JUMP_SHARE:
        causes.append(
            f"{share:.0%} of the values' spread does not follow from the derivatives of "
            f"{named(energy > NAMED_SHARE * energy.max())}. {_BIASED}"
        )
    if is_dropped:
        return "; ".join([*causes, _DROPPED]) if causes else unexplained
    return "; ".join(causes) or None


def _unseen_share(state: State, trial: int) -> float:
    """The spread of δ over that of the values."""
    values, points = state.fit.scaling.values(state.runs.y), state.observations.sites.points
    unseen = [part.values(points[:, :PROBED_RUNS]) for part in state.solver.mean.value_expansions]
    known = values[trial][values[trial].isfinite()]
    return float(torch.stack(unseen).sum(0)[trial].std() / known.std()) if unseen else 0.0


def _is_normalisation(gains: Tensor, ranges: Tensor) -> bool:
    """To (0, 1) or (-1, 1), or, where the ranges differ, to any common interval."""
    spans = gains * ranges
    usual = spans.abs().log().mean().exp()
    if is_off(spans / usual, RANGE_TOLERANCE).any():
        return False
    familiar = (not is_off(usual / span, RANGE_TOLERANCE) for span in (1, 2))
    return any(familiar) or bool(is_off(gains / gains[0]).any())


def is_off(gains: Tensor, tolerance: float = TOLERATED_FACTOR) -> Tensor:
    return (gains > tolerance) | (gains < 1 / tolerance)


def _fault(gain: float) -> str:
    faults = ["to have the wrong sign"] * (gain < 0)
    if max(abs(gain), 1 / abs(gain)) > TOLERATED_FACTOR:
        faults.append(f"to be off by a factor of {1 / abs(gain):.3g}, as from other units")
    return " and ".join(faults)


def is_judged(state: State) -> bool:
    """Whether there are runs enough to tell wrong gradients from a rough function."""
    return state.size.n >= 2 * (LEAST_RUNS + state.size.d)


def is_unresolved(state: State, residuals: HeldOutResiduals) -> Tensor:
    """(B,): few runs that predict nothing, among which exact gradients may look like noise."""
    useless = _over_a_constant(state, residuals.errors * state.fit.scaling.spread) >= NO_SKILL
    gains = state.fit.input_transform.gains
    return useless & (gains == 1).all(-1)[:, 0] & (not is_judged(state))


def _over_a_constant(state: State, errors: Tensor) -> Tensor:
    y = state.runs.y
    constant = known_mean((y - y.nanmean(1, keepdim=True)).square(), 1)
    count = y.isfinite().sum(1)
    # A constant that is fitted to the other runs misses by this much more.
    ratio = (known_mean(errors.square(), 1) / constant.clamp_min(TINY)).sqrt() * (count - 1) / count
    varied = constant.sqrt() > 1e-12 * y.nan_to_num(0.0).abs().amax(1)
    return ratio * (varied & (errors.isfinite().sum(1) >= 4))


def skill_warning(state: State, errors: Tensor) -> str | None:
    """Say so if held-out errors (B, r), in the units of y, are no smaller than a constant's."""
    ratio = _over_a_constant(state, errors)
    if ratio.max() < NO_SKILL:
        return None
    return (
        f"the model{state.runs.layout.which(int(ratio.argmax()))} predicts no better than a "
        f"constant: its cross-validated error is {ratio.max():.2g} times a constant's. The runs "
        "are too few for this function, or mostly noise, or an input that matters is missing"
    )
