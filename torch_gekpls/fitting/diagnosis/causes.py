"""Tells the user which derivatives were largely discounted, and the likely cause."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...data.consistency import TOLERATED_FACTOR, neighbours_votes
from ...data.scaling import Scaling
from ...state.state import State
from ...support.reporting import listed
from ...support.tensors import one_trial
from .sparseness import SKILLED_ERROR, close_runs, is_resolved, miss_the_trend
from .trust import CONFIRMED_TRUST, LEAST_TRUST, PROBED_RUNS, agreement, compared_slopes, is_off

_MENDED_TRUST = 0.8  # which a gain must restore, to count as a change of units
_RANGE_TOLERANCE = 1.3  # by which the runs' range may fall short of the one that normalised them
_JUMP_SHARE = 0.3  # of the values' spread that δ takes; the wing's biased adjoint leaves it 0.24
_PROVING_DEVIATIONS = 2.0  # of a sign test, which chance passes once in 40 times
_NAMED_SHARE = 0.1  # an input is named with this share of the worst one's fault
_MOST_NAMES, _MOST_FITS = 12, 3  # that a message can hold and still be read
_BIASED = "The adjoint is biased, or the values have jumps that gradients cannot see"
_NOISY = "They are noisy, or the function varies faster than the runs can show"
_TOO_SPARSE = (
    "the runs{which} are too sparse to tell a wrong gradient from a function that varies quickly, "
    "so dy was {treatment}. To find out, make one more run close beside an old one, about a "
    "thousandth of each range away, and fit again"
)


def trust_warning(state: State, held_out_error: Tensor) -> str | None:
    """`held_out_error` (B,) is over a constant's."""
    if state.runs.dy is None:
        return None
    slopes = compared_slopes(state)
    diagnoses = [
        _Diagnosis(state, trial, *own) for trial, own in enumerate(zip(*slopes, strict=True))
    ]
    doubted = [(one, cause) for one in diagnoses if (cause := one.cause())]
    if not doubted:
        return None

    close = close_runs(state)
    are_wrong = is_resolved(state, held_out_error) | miss_the_trend(slopes, held_out_error)
    messages = []
    for one, cause in doubted:
        which = state.runs.layout.which(one.trial)
        seems_wrong = are_wrong[one.trial] or (
            one.is_mended() and held_out_error[one.trial] < SKILLED_ERROR
        )
        if close.disagree[one.trial] or (seems_wrong and not one.has_unproven_gains()):
            messages.append(f"dy contradicts y{which}: {cause}")
        elif not close.agree[one.trial]:
            messages.append(_TOO_SPARSE.format(which=which, treatment=one.treatment()))
    if len(messages) > _MOST_FITS:
        messages[_MOST_FITS:] = [f"Likewise in {len(messages) - _MOST_FITS} more fits"]
    return ". ".join(messages) or None


@dataclass(frozen=True)
class _Diagnosis:
    """Of one trial, from its given and fitted derivatives (n, d)."""

    state: State
    trial: int
    given: Tensor
    fitted: Tensor

    def is_mended(self) -> bool:
        """Whether the derivatives that are used can be followed, which no quick function allows."""
        gains = self._gains
        trust = agreement(self.given * gains, self.fitted * (gains != 0))
        return bool(gains.any() and trust > _MENDED_TRUST)

    def has_unproven_gains(self) -> bool:
        """A gain may only make up for the model's form, so neighbouring runs must bear it out."""
        gains, fit = self._gains, one_trial(self.state.fit.input_transform, self.trial)
        if not gains.any() or not is_off(gains).any():
            return False
        runs = one_trial(self.state.runs, self.trial).sliced(slice(PROBED_RUNS))
        as_given = replace(fit, gains=torch.ones_like(fit.gains)).runs(runs)
        scaling = replace(one_trial(self.state.fit.scaling, self.trial), rotation=None)
        points, values = scaling.inputs(as_given.X)[0], scaling.values(as_given.y)[0]
        slopes = scaling.gradients(as_given)[0].nan_to_num(0.0)
        if not slopes[:, is_off(gains)].any():  # zeros, which no gain changes
            return False
        votes = neighbours_votes(points, values, slopes, gains[None], torch.ones_like(gains))
        return bool(votes < _PROVING_DEVIATIONS)

    def treatment(self) -> str:
        if not self._gains.any():
            return "ignored"
        if is_off(self._gains).any():
            return "rescaled, or in part ignored"
        return f"trusted to only {float(agreement(self.given, self.fitted)):.0%}"

    def cause(self) -> str | None:
        gains = self._gains
        if gains.any():
            return "; ".join(self._faults(gains, are_applied=True)) or None
        if agreement(self.given, self.fitted) > CONFIRMED_TRUST:  # right, but not needed
            return None
        # They were all ignored, but the model of the values may still show what is wrong.
        apparent = self._apparent_gains()
        if apparent is not None and (faults := self._faults(apparent, are_applied=False)):
            return "; ".join(
                [*faults, "the values alone predict as well, so all of dy was ignored"]
            )
        return (
            f"the values alone predict as well, so the derivatives of {self._named(gains == 0)} "
            "were ignored. They may belong to another output, be in another order, be noisy, or "
            "miss jumps in the values"
        )

    @property
    def _gains(self) -> Tensor:
        return self.state.fit.input_transform.gains[self.trial, 0]

    @property
    def _energy(self) -> Tensor:
        """(d,): how much each input matters."""
        return self.fitted.square().sum(0)

    def _apparent_gains(self) -> Tensor | None:
        """By least squares, if gains would explain most of the fitted slopes."""
        given, fitted, energy = self.given, self.fitted, self._energy
        gains = ((given * fitted).sum(0) / given.square().sum(0)).nan_to_num(0.0, 0.0, 0.0)
        is_alike = agreement((given * gains).T[..., None], fitted.T[..., None]) > LEAST_TRUST
        if energy[is_alike].sum() <= LEAST_TRUST * energy.sum():
            return None
        is_negligible = energy <= _NAMED_SHARE**2 * energy.sum()
        return torch.where(is_alike, gains, is_negligible.to(gains.dtype))

    def _faults(self, gains: Tensor, are_applied: bool) -> list[str]:
        trust = float(agreement(self.given * gains, self.fitted))
        off = (gains != 0) & is_off(gains)
        # A gain beside a large discrepancy is a discount, not a change of units.
        are_factors = bool(off.any() and (trust > _MENDED_TRUST or (gains <= 0).any()))
        faults = [self._wrong_factors(gains, off, are_applied)] if are_factors else []

        ignored = (gains == 0) & (self._energy > 1e-6 * self._energy.sum())
        if ignored.any():
            faults.append(
                f"the derivatives of {self._named(ignored)} do not match the values, and were "
                "ignored. An integer input, a detached graph or a missing term of the adjoint "
                "does that"
            )
        elif trust < LEAST_TRUST or (off.any() and not are_factors):
            faults.append(self._low_trust(gains, trust))
        elif (share := self._unseen_share()) > _JUMP_SHARE:
            chief = self._named(self._energy > _NAMED_SHARE * self._energy.max())
            faults.append(
                f"{share:.0%} of the values' spread does not follow from the derivatives of "
                f"{chief}. {_BIASED}"
            )
        return faults

    def _wrong_factors(self, gains: Tensor, off: Tensor, are_applied: bool) -> str:
        used = gains != 0
        rescaled = ". They were rescaled" if are_applied else ""
        if _is_normalisation(gains[used], Scaling.of(self.state.runs).width[self.trial, 0][used]):
            return (
                f"the derivatives of {self._named(off)} agree once each is scaled by its input's "
                f"range, so dy seems taken with respect to normalised inputs{rescaled}"
            )
        is_common = (off == used).all() and not is_off(gains[used] / gains[used][0]).any()
        if is_common:
            fault = _fault(float(gains[used].mean()))
            return f"the derivatives of {self._named(off)} seem {fault}{rescaled}"
        label = self.state.runs.layout.input_label
        each = [f"{label(i)} seems {_fault(float(gains[i]))}" for i in off.nonzero()[:, 0].tolist()]
        return f"the derivative of {listed(each)}" + (". That was mended" if are_applied else "")

    def _low_trust(self, gains: Tensor, trust: float) -> str:
        apart = (self.given * gains - self.fitted).square().sum(0)
        worst = self._named(apart > _NAMED_SHARE * apart.max())
        cause = _BIASED if self.state.fit.discrepancy.variance[self.trial] else _NOISY
        return f"the gradients were trusted to only {trust:.0%}, least in {worst}. {cause}"

    def _unseen_share(self) -> float:
        """The spread of δ over that of the values."""
        state = self.state
        points = state.observations.sites.points[:, :PROBED_RUNS]
        unseen = [part.values(points) for part in state.solver.mean.value_expansions]
        if not unseen:
            return 0.0
        values = state.fit.scaling.values(state.runs.y)[self.trial]
        return float(torch.stack(unseen).sum(0)[self.trial].std() / values[values.isfinite()].std())

    def _named(self, inputs: Tensor) -> str:
        if inputs.all() and len(inputs) > _MOST_NAMES:
            return "all inputs"
        label = self.state.runs.layout.input_label
        return listed([label(axis) for axis in inputs.nonzero()[:, 0].tolist()], _MOST_NAMES)


def _is_normalisation(gains: Tensor, ranges: Tensor) -> bool:
    """To (0, 1) or (-1, 1), or, where the ranges differ, to any common interval."""
    spans = gains * ranges
    usual = spans.abs().log().mean().exp()
    if is_off(spans / usual, _RANGE_TOLERANCE).any():
        return False
    is_familiar = any(not is_off(usual / span, _RANGE_TOLERANCE) for span in (1, 2))
    return is_familiar or bool(is_off(gains / gains[0]).any())


def _fault(gain: float) -> str:
    faults = ["to have the wrong sign"] if gain < 0 else []
    if max(abs(gain), 1 / abs(gain)) > TOLERATED_FACTOR:
        faults.append(f"to be off by a factor of {1 / abs(gain):.3g}, as from other units")
    return " and ".join(faults)
