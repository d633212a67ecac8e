"""How far `gk.fit` trusts the gradients.

They are taken as they are unless there is a sign of trouble. Then three more readings compete on
held-out values: with a gain and a discrepancy, with single inputs mended, and the values alone.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...data.lens import Lens
from ...data.observations import Observations
from ...data.scaling import Scaling
from ...solvers.folds import order_by_position
from ...support.tensors import joined_trials, one_trial
from ..calibration import Misses
from .audit import corrections, rounded
from .design import Design
from .reading import Reader, Reading
from .tuner import LEAST_RUNS
from .validation import DENSE_ROWS, Folds, Trial, cross_validate
from .weighing import Integral, disagreement, weighed

# A disagreement counts from this gain in log-posterior, if it is this share of the squared error.
_EVIDENCE, _MATERIAL = 3.0, 0.1
# The relative noise on gradients beyond which it may stand for something worse, and beyond which
# it leaves them in doubt.
_DOUBTFUL_NOISE, _USELESS_NOISE = 0.05, 0.5
# Sound gradients mostly cut the error by more than this factor, unless it is as small already as
# the nugget allows.
_USUAL_WORTH = 3.0
# With fewer runs than this, beside two for each input, values alone overfit their own folds.
_RUNS_TO_JUDGE = 8
# Unless the likelihood asks, no discrepancy is sought if gradients cut the error by this factor.
_CLEAR_WORTH = 1.5
# The gain in the log of the held-out squared error for which a repair is believed: about its
# scatter at 50 runs. One that the likelihood did not ask for is the best of several tries.
_REPAIR_GAIN, _UNASKED_GAIN = 0.2, 0.7
# Gradients that are in doubt must save this share of the squared error that is not noise. Less
# is what the best of several readings wins by chance.
_LEAST_SAVING = 0.5
# The values that weigh the gradients: as many as the dense solver takes, if that is enough.
_LEAST_DENSE_RUNS, _MOST_WEIGHED_RUNS = 150, 300
# Each pass of the audit leaves about a fifth of the error in a gain.
_AUDIT_PASSES = 4
# A held-out error that no wrong gradient would leave.
_EXACT_ERROR = 2e-5


def read_with_care(reader: Reader, lens: Lens, folds: Folds) -> Reading:
    given = reader.read(lens, folds)
    if reader.runs.dy is None or folds.runs < LEAST_RUNS or (given.error <= _EXACT_ERROR**2).all():
        return given
    sample, error, design = _sample(reader, lens), given.error, given.design
    integral, process = Integral.of(sample, design, error), design.process()
    biased = _is_biased(integral, error)
    slope_noise = process.relative_slope_noise(design.transform(sample))
    # With few runs, a wrong derivative passes for noise on the values, or for roughness.
    rough = process.value_noise() > _MATERIAL * error
    n, d = folds.runs, sample.sites.points.shape[-1]
    judged = n >= _RUNS_TO_JUDGE + 2 * d
    idle = torch.zeros_like(rough)
    if judged:
        unaided = Trial(reader.plain(lens), design, folds, slopes=False).mean_square
        idle = unaided < _USUAL_WORTH**2 * error
    doubtful = (biased | (slope_noise > _DOUBTFUL_NOISE) | rough | idle) & (error > _EXACT_ERROR**2)
    doubtful &= sample.sites.mask()[:, 1:].flatten(1).any(1)
    readings = [one_trial(given, trial) for trial in range(len(doubtful))]
    for trial in doubtful.nonzero()[:, 0].tolist():
        own, own_folds = one_trial(reader, trial), one_trial(folds, trial)
        own_lens = readings[trial].lens
        alone = own.read(replace(own_lens, gains=0 * own_lens.gains), own_folds)
        inquiry = _Inquiry(own, own_folds, readings[trial], alone)
        own_integral = integral if len(doubtful) == 1 else one_trial(integral, trial)
        best = inquiry.best(own_integral, bool(biased[trial]))
        if best is not inquiry.given or slope_noise[trial] > _USELESS_NOISE:
            readings[trial] = best if inquiry.earns_its_place(best) else alone
        elif judged and _is_clearly_worse(best.validation.misses, alone.validation.misses):
            readings[trial] = alone
    return joined_trials(readings)


@dataclass(frozen=True)
class _Inquiry:
    """Into a single trial."""

    reader: Reader
    folds: Folds
    given: Reading
    alone: Reading

    def best(self, integral: Integral, biased: bool) -> Reading:
        """The simplest reading with gradients that no other clearly beats."""
        best = self._with_discrepancy(self.given, integral, biased)
        lenses = [self._audited(integral.mean[0])]
        if best is not self.given:
            gain = best.lens.gains
            # After a gross gain, or one that was all, the other choices are worth making again.
            if not best.design.discrepancy.variance or (rounded(gain[0, 0]) != 1).any():
                lenses.insert(0, best.lens)
        for lens in filter(None, lenses):
            repaired = self._repaired(lens)
            # Singling out inputs takes the best of many tries.
            singles = (lens.gains != lens.gains[..., :1]).any() and not biased
            margin = _UNASKED_GAIN if singles else _REPAIR_GAIN
            if lens is best.lens and not best.design.discrepancy.variance:
                margin = -margin  # the same reading, with choices that no wrong gain has bent
            if repaired.score < best.score - margin:
                best = repaired
        return best

    def earns_its_place(self, reading: Reading) -> bool:
        """Whether gradients that are in doubt do better than the values alone."""
        ours, plain = reading.validation.misses, self.reader.plain(reading.lens)
        # It must not be δ that wins by itself, as a second model of the values.
        unaided = Trial(plain, reading.design, self.folds, slopes=False)
        noise = ours.noise.mean().minimum(self.alone.validation.misses.noise.mean())
        saved = self.alone.error.minimum(unaided.mean_square) - reading.error
        return bool(saved > _LEAST_SAVING * (reading.error - noise).clamp_min(0))

    def _with_discrepancy(self, reading: Reading, integral: Integral, biased: bool) -> Reading:
        """A gain and δ beside f as it was tuned, or as the gradients alone would have it."""
        reader, tuned, warp = self.reader, reading.design, self.alone.design.warp
        pays = self.alone.error > _CLEAR_WORTH**2 * reading.error
        if pays and not biased:
            return reading
        rivals = [self._weighed(reading, tuned, integral)]
        if not pays or rivals[0].score < reading.score - _REPAIR_GAIN / 2:
            sample, tuner = _sample(reader, reading.lens), reader.tuner(reading.lens)
            starts = [tuned]
            if not torch.equal(warp, tuned.warp):  # wrong gradients mislead that choice
                starts.append(replace(tuned, warp=warp))
            for design in map(tuner.on_gradients, starts):
                own = Integral.of(sample, design, reading.error)
                rivals.append(self._weighed(reading, design, own))
        best = min(rivals, key=lambda rival: float(rival.score))
        return best if best.score < reading.score - (0 if biased else _UNASKED_GAIN) else reading

    def _weighed(self, reading: Reading, design: Design, integral: Integral) -> Reading:
        design, gain = weighed(integral, design, self.reader.required_noise)
        lens = replace(reading.lens, gains=reading.lens.gains * gain)
        validation = cross_validate(self.reader.plain(lens), design, self.folds)
        return Reading(lens, design, validation, reading.is_partial)

    def _audited(self, integral: Tensor) -> Lens | None:
        """A lens that mends gross errors in the derivatives, if any show."""
        lens, sample = self.given.lens, _sample(self.reader, self.given.lens)
        widths = Scaling.of(self.reader.runs).width[0, 0]
        for gains in (
            corrections(self.alone.design.transform(sample), None, widths),
            corrections(self.given.design.transform(sample), integral, None),
        ):
            if gains is not None and (rounded(gains) != 1).any():
                return replace(lens, gains=rounded(gains)[None, None])
        return None

    def _repaired(self, lens: Lens) -> Reading:
        reading = self.reader.read(lens, self.folds)
        if (polished := self._polished(reading)) is not lens:
            rival = self.reader.read(polished, self.folds)
            reading = rival if rival.score < reading.score - _REPAIR_GAIN else reading
        integral = Integral.of(_sample(self.reader, reading.lens), reading.design, reading.error)
        biased = _is_biased(integral, reading.error)
        return self._with_discrepancy(reading, integral, True) if biased else reading

    def _polished(self, reading: Reading) -> Lens:
        """The gains again, against the process's own integral, which is the more exact."""
        lens, design = reading.lens, reading.design
        for _ in range(_AUDIT_PASSES):
            sample = _sample(self.reader, lens)
            integral = Integral.of(sample, design, reading.error)
            gains = corrections(design.transform(sample), integral.mean[0], None)
            if gains is None or (gains == 1).all() or not (lens.gains * gains).any():
                break
            lens = replace(lens, gains=lens.gains * gains)
            if design.rotates and not gains.all():  # its axes needed every derivative
                break
        return lens


def _sample(reader: Reader, lens: Lens) -> Observations:
    plain = reader.plain(lens)
    dense = DENSE_ROWS // plain.sites.slots
    most = min(dense, _MOST_WEIGHED_RUNS) if dense >= _LEAST_DENSE_RUNS else _MOST_WEIGHED_RUNS
    return plain.take(order_by_position(plain, reader.seed)[:, None, :most])


def _is_biased(integral: Integral, error: Tensor) -> Tensor:
    evidence, saved = disagreement(integral)
    return (evidence > _EVIDENCE * (1 + _RUNS_TO_JUDGE / integral.seen.sum(1))) & (
        saved > _MATERIAL * error
    )


def _is_clearly_worse(ours: Misses, others: Misses) -> bool:
    """By two standard errors, on the same held-out runs."""
    lost = ours.errors.square() - others.errors.square()
    lost = lost[lost.isfinite()]
    return bool(lost.mean() > 2 * lost.std() / len(lost) ** 0.5)
