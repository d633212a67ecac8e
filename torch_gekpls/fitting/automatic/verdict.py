"""What `gk.fit` tells the user of the gradients and of its own skill."""

import torch
from torch import Tensor

from ...data.consistency import TOLERATED_FACTOR
from ...data.scaling import Scaling
from ...support.reporting import listed
from ...support.tensors import TINY, known_mean
from ..state import State

_PROBED_RUNS = 200
# Below this trust the gradients are largely discounted. Real adjoints that help reach 0.7.
_LEAST_TRUST = 0.5
_MENDED_TRUST = 0.8
# The runs' range falls short of the one that normalised them by up to this factor.
_RANGE_TOLERANCE = 1.3
_MOST_NAMES = 12
# An ignored or doubted input is named if it holds this share of the worst one's squared slope.
_NAMED_SHARE = 0.1
# Hyperparameters fit the held-out runs a little too, so pure noise scores somewhat below one.
_NO_SKILL = 0.9


def _slopes(state: State) -> tuple[Tensor, Tensor]:
    """The given derivatives after their gains, and the fitted ones, per range; (B, n, d) each."""
    fit, runs = state.fit, state.runs.sliced(slice(None, None, -(-state.size.n // _PROBED_RUNS)))
    assert runs.dy is not None
    x, unit = fit.inputs(runs.X), fit.scaling.slope_unit()
    stretch = fit.scaling.unwarp(state.solver.mean.values(x))[1][..., None]
    fitted = fit.scaling.user_gradients(state.solver.mean.gradients(x)) * stretch * unit
    given = runs.dy * fit.lens.gains / fit.lens.slopes(runs.X) * unit
    return given.nan_to_num(0.0), fitted.masked_fill(given.isnan(), 0.0)


def gradient_trust(state: State) -> Tensor:
    """One less the relative distance between the two, (B,)."""
    if state.runs.dy is None:
        return torch.ones_like(state.fit.calibration)
    given, fitted = _slopes(state)
    apart, *sizes = (part.norm(dim=(1, 2)) for part in (given - fitted, given, fitted))
    # Slopes below this are the round-off of standardised values.
    trust = 1 - apart / sizes[0].maximum(sizes[1]).clamp_min(1e-8)
    return trust.clamp_min(0) * state.fit.lens.gains.any(-1)[:, 0]


def trust_doubt(state: State) -> str | None:
    """Say which derivatives were largely discounted, and the likely cause."""
    if state.runs.dy is None:
        return None
    given, fitted = _slopes(state)
    layout, doubts = state.runs.layout, []
    for trial in range(len(given)):
        if cause := _cause(state, trial, given[trial], fitted[trial]):
            doubts.append(f"dy contradicts y{layout.which(trial)}: {cause}")
    return (
        ". ".join(doubts[:3]) + (f". So do {len(doubts) - 3} more fits" if doubts[3:] else "")
        or None
    )


def _cause(state: State, trial: int, given: Tensor, fitted: Tensor) -> str | None:
    fit, layout = state.fit, state.runs.layout
    gains, trust = fit.lens.gains[trial, 0], float(fit.trust[trial])
    energy, apart = fitted.square().sum(0), (given - fitted).square().sum(0)

    def named(inputs: Tensor) -> str:
        if inputs.all() and len(inputs) > _MOST_NAMES:
            return "all inputs"
        return listed(
            [layout.input_label(axis) for axis in inputs.nonzero()[:, 0].tolist()], _MOST_NAMES
        )

    if not gains.any():
        return (
            f"the values alone predict as well, so the derivatives of {named(gains == 0)} were "
            "ignored. They may belong to another output, be in another order, be mostly noise, or "
            "miss jumps in the values"
        )
    used, causes = gains != 0, []
    off, ranges = used & _is_off(gains), Scaling.of(state.runs).width[trial, 0]
    # A gain beside a large discrepancy is a discount, not a change of units.
    mended = off.any() and (trust > _MENDED_TRUST or not used.all() or (gains < 0).any())
    if mended and _is_normalisation(gains[used], ranges[used]):
        causes.append(
            f"the derivatives of {named(off)} agree once each is scaled by its input's range, so "
            "dy seems taken with respect to normalised inputs. They were rescaled"
        )
    elif mended and (off == used).all() and not _is_off(gains[used] / gains[used][0]).any():
        fault = _fault(float(gains[used].mean()))
        causes.append(f"the derivatives of {named(off)} seem {fault}. They were rescaled")
    elif mended:
        axes = off.nonzero()[:, 0].tolist()
        faults = [f"{layout.input_label(i)} seems {_fault(float(gains[i]))}" for i in axes]
        causes.append(f"the derivative of {listed(faults)}. That was mended")
    if (ignored := ~used & (energy > 1e-6 * energy.sum())).any():
        causes.append(
            f"the derivatives of {named(ignored)} do not match the values, and were ignored. An "
            "integer input, a detached graph or a missing term of the adjoint does that"
        )
    elif trust < _LEAST_TRUST or (off.any() and not mended):
        noisy = not fit.discrepancy.variance[trial]
        causes.append(
            f"the gradients were trusted to only {trust:.0%}, least in "
            f"{named(apart > _NAMED_SHARE * apart.max())}. "
            + (
                "They are noisy, or the function varies faster than the runs can show"
                if noisy
                else "The adjoint is biased, or the values have jumps that gradients cannot see"
            )
        )
    return "; ".join(causes) or None


def _is_normalisation(gains: Tensor, ranges: Tensor) -> bool:
    """To (0, 1) or (-1, 1), or, where the ranges differ, to any common interval."""
    spans = gains * ranges
    usual = spans.abs().log().mean().exp()
    if _is_off(spans / usual, _RANGE_TOLERANCE).any():
        return False
    familiar = (not _is_off(usual / span, _RANGE_TOLERANCE) for span in (1, 2))
    return any(familiar) or bool(_is_off(gains / gains[0]).any())


def _is_off(gains: Tensor, tolerance: float = TOLERATED_FACTOR) -> Tensor:
    return (gains > tolerance) | (gains < 1 / tolerance)


def _fault(gain: float) -> str:
    faults = ["to have the wrong sign"] * (gain < 0)
    if max(abs(gain), 1 / abs(gain)) > TOLERATED_FACTOR:
        faults.append(f"to be off by a factor of {1 / abs(gain):.3g}, as from other units")
    return " and ".join(faults)


def skill_doubt(state: State, errors: Tensor) -> str | None:
    """Say so if held-out errors (B, r), in the units of y, are no smaller than a constant's."""
    y = state.runs.y
    constant = known_mean((y - y.nanmean(1, keepdim=True)).square(), 1)
    count = y.isfinite().sum(1)
    # A constant that is fitted to the other runs misses by this much more.
    ratio = (known_mean(errors.square(), 1) / constant.clamp_min(TINY)).sqrt() * (count - 1) / count
    varied = constant.sqrt() > 1e-12 * y.nan_to_num(0.0).abs().amax(1)
    ratio = ratio * (varied & (errors.isfinite().sum(1) >= 4))
    if ratio.max() < _NO_SKILL:
        return None
    return (
        f"the model{state.runs.layout.which(int(ratio.argmax()))} predicts no better than a "
        f"constant: its cross-validated error is {ratio.max():.2g} times a constant's. The runs "
        "are too few for this function, or mostly noise, or an input that matters is missing"
    )
