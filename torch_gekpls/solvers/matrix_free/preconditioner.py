"""An approximate inverse of the direct GEK matrix."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...data.observations import Observations, Sites
from ...kernels.cross import CrossKernel, add_lower_product, mirror_lower
from ...kernels.trend_rows import TrendRows
from ...support.tensors import EPS, chunk_size, known_mean, permutation, running_sums
from ..linalg import add_diagonal, relative_cholesky, unwhiten, whiten
from ..process import Process
from .input_classes import InputClasses, input_classes
from .operator import GradientKernelOperator

MOST_RANK = 2000
_SETUP_OPERATIONS = 6e10
# N M² up to which a written-out part takes more rank: about a tenth of a second of work.
_EXTRA_RANK_OPERATIONS = 1.5e9
# In more inputs more than two points for each run save fewer steps than it costs.
_FEW_INPUTS = 20
_PROBED_POINTS, _PROBED_ROWS = 16, 2000
_CHUNK_ROWS = 1000
_JITTER = 1e-13
# A written-out part leaves out the inputs with less than this share of the largest precision.
_LEAST_SHARE = 1e-10
# The most that a written-out low-rank part may hold, half a gigabyte.
_MOST_BASIS_ELEMENTS = 1 << 26


def _ranks(n: int, d: int, most: int = MOST_RANK) -> tuple[int, int]:
    """M through the kernel, and M written out, where the spectrum falls fast and rank pays."""
    rows, most = n * (1 + d), min(most, int((_SETUP_OPERATIONS / (n * d)) ** 0.5))
    rank = min(most, n * (1 + min(d, 2 if d <= _FEW_INPUTS else 1)))
    extra = int((_EXTRA_RANK_OPERATIONS / rows) ** 0.5) * (d <= _FEW_INPUTS)
    written = max(rank, min(most, rows, extra))
    return rank, min(written, max(1, _MOST_BASIS_ELEMENTS // rows))


def preconditioner_elements(n: int, d: int) -> int:
    rank, written = max(_ranks(n, d)), _ranks(n, d)[1]
    # Whether the basis is written out is not known beforehand, and half suits both cases.
    return 4 * n * rank + 2 * rank * rank + n * (1 + d) * written // 2


def scattered_points(points: Tensor, count: int) -> Tensor:
    """The data's points, repeated as needed, and moved a little so that they see slopes too."""
    _, n, d = points.shape
    chosen = permutation(max(count, n), 0, points.device)[:count] % n
    counter = torch.arange(count * d, dtype=points.dtype, device=points.device)
    wobble = counter.square().sin().view(count, d)
    return points[:, chosen] + 0.5 * wobble * points.std(1, correction=0, keepdim=True)


class NystromPreconditioner:
    """What values at M points explain of the matrix, plus a block-diagonal D for the rest.

    The rank-M part holds the smooth modes that couple the slots. The block of D for an input is
    `λ K1`, as if that input's derivatives stood alone, with its largest eigenvalues cut down until
    its trace is what the rank-M part left unexplained. So the whole is good both for inputs that
    matter and for those that hardly do.

    The rank-M part is applied through its kernel, unless D is so small that this would lose all
    digits. Then it is written out in a whitened basis, which takes more memory and loses none.
    """

    def __init__(
        self,
        observations: Observations,
        process: Process,
        operator: GradientKernelOperator,
        most_rank: int = MOST_RANK,
    ) -> None:
        sites, whole, process = observations.sites, process, process.gradient_part()
        points, seen = sites.points, sites.mask()
        _, n, d = points.shape
        matters = (process.precision > _LEAST_SHARE * process.precision.amax(1, keepdim=True)).any(
            0
        )
        self._axes = matters.nonzero()[:, 0]
        rank, written_rank = _ranks(n, d, most_rank)[0], _ranks(n, len(self._axes), most_rank)[1]
        inducing, root, share = _nystrom(sites, rank, process)
        # Through the kernel, modes below `_JITTER N / D` are lost, which must stay below D.
        written_out = bool(share.min() ** 2 < _JITTER * sites.rows)
        if written_out and written_rank != rank:
            inducing, root, share = _nystrom(sites, written_rank, process)

        sloped = seen[:, 1:].any(1, keepdim=True).to(points.dtype)
        k1 = operator.terms[1]
        spectrum, modes = torch.linalg.eigh(k1 * sloped * sloped.mT / k1[:, :1, :1])
        self._modes, self._seen = modes * sloped.mT, operator.seen[:, None]
        noise = known_mean(operator.added.masked_fill(~seen, torch.nan), -1)[..., None]
        cut = _cut_to_mean(spectrum.clamp_min(_JITTER), share[:, 1:] * sloped.mean(-1))
        prior = process.profile.slope_variance(process.precision)[..., None]
        on_values, self._value_modes = share[:, :1, None], None
        if whole.value_terms:  # they are a block of D too, and have modes of their own
            valued, own = operator.seen[:, :1], whole.plus_value_terms(0.0, points, points)
            spectrum, modes = torch.linalg.eigh(own * valued * valued.mT)
            on_values, self._value_modes = (
                on_values + spectrum.clamp_min(0)[:, None],
                modes * valued.mT,
            )
        gains = [
            (1 if whole.value_terms else seen[:, :1]) / (on_values + noise[:, :1]),
            seen[:, 1:].any(-1, keepdim=True) / (cut * prior + noise[:, 1:]),
        ]
        classes = None if written_out else input_classes(gains[1])
        gains[1] = gains[1] if classes is None else classes.gains()
        self._roots = torch.cat(gains, 1).sqrt()[:, None]  # D^-½, in the modes
        self._cross = CrossKernel(points, inducing.points, process.precision, process.profile)
        self._chunk_rows = max(_CHUNK_ROWS, chunk_size(root, root[:, 0].numel()))
        self._slots: Tensor | slice = slice(None)
        if written_out and len(self._axes) < d:
            self._slots = pad(1 + self._axes, (1, 0))
        else:
            self._axes = torch.arange(d, device=points.device)
        self._basis = self._whitened_basis(root) if written_out else None
        if not written_out:
            total = self._with_gram(process.correlation(inducing, inducing), classes)
            self._factor = relative_cholesky(total, _JITTER)

    def scale(self, rows: Tensor) -> Tensor:
        """`D^-½ r`, in the modes of each block; (B, R, 1 + d, n) to the same shape."""
        return self._mixed(rows * self._seen, False) * self._roots

    def moments(self, scaled: Tensor) -> Tensor:
        """`Uᵀ s` (B, R, M), where the inverse is `D^-½ (I - U Uᵀ) D^-½` by Woodbury's formula."""
        if self._basis is not None:
            return scaled[:, :, self._slots].flatten(2) @ self._basis
        return whiten(self._factor, self._cross.adjoint(self._unscale(scaled)).mT).mT

    def finish(self, scaled: Tensor, moments: Tensor) -> Tensor:
        """The inverse of a vector, from its `scale` and its `moments`."""
        if self._basis is not None:
            explained = torch.zeros_like(scaled)
            explained[:, :, self._slots] = (moments @ self._basis.mT).unflatten(
                2, (-1, scaled.shape[3])
            )
        else:
            rows = self._cross.apply(unwhiten(self._factor, moments.mT).mT)
            explained = self._mixed(rows, False) * self._roots
        return self._unscale(scaled - explained) * self._seen

    def scaled_trend(self, rows: TrendRows) -> tuple[TrendRows, Tensor]:
        """The `scale` and the `moments` (B, p, M) of the trend's columns."""
        modes, on_values, on_slopes = (
            self._value_modes,
            self._roots[:, 0, :1],
            self._roots[:, 0, 1:],
        )
        values = (rows.values if modes is None else rows.values @ modes) * on_values
        slopes = (rows.slopes.flatten(1, 2) @ self._modes).view(rows.slopes.shape)
        scaled = replace(rows, values=values, slopes=slopes * on_slopes[:, :, None])
        if self._basis is not None:
            basis = self._basis.unflatten(1, (-1, values.shape[-1]))
            by_slot = slopes.new_zeros(*slopes.shape[:3], basis.shape[-1])
            by_slot[:, self._axes] = scaled.slopes[:, self._axes] @ basis[:, 1:]
            return scaled, values @ basis[:, 0] + rows.by_term(by_slot)
        values = values * on_values if modes is None else (values * on_values) @ modes.mT
        slopes = (scaled.slopes * on_slopes[:, :, None]).flatten(1, 2) @ self._modes.mT
        by_slot = self._cross.slope_adjoint(slopes.view(rows.slopes.shape))
        moments = values @ self._cross.k0 + rows.by_term(by_slot)
        return scaled, whiten(self._factor, moments.mT).mT

    def _unscale(self, scaled: Tensor) -> Tensor:
        """The transpose of `scale`."""
        return self._mixed(scaled * self._roots, True)

    def _mixed(self, rows: Tensor, back: bool) -> Tensor:
        mixed = (rows.flatten(1, 2) @ (self._modes.mT if back else self._modes)).view(rows.shape)
        values, modes = rows[:, :, 0], self._value_modes
        mixed[:, :, 0] = values if modes is None else values @ (modes.mT if back else modes)
        return mixed

    def _scaled_rows(self) -> Iterator[Tensor]:
        """`D^-½ Φ`, a few slots at a time."""
        n = self._cross.points.shape[1]
        roots = self._roots[:, 0, :, :, None]
        k0, modes = self._cross.k0, self._value_modes
        yield (k0 if modes is None else modes.mT @ k0) * roots[:, 0]
        for axes in self._axes.split(max(1, self._chunk_rows // n)):
            rows = self._modes.mT[:, None] @ self._cross.slope_rows(axes)
            yield rows.mul_(roots[:, 1 + axes]).flatten(1, 2)

    def _with_gram(self, total: Tensor, classes: InputClasses | None) -> Tensor:
        """Plus `Φᵀ D⁻¹ Φ`, in place."""
        for rows in islice(self._scaled_rows(), None if classes is None else 1):
            add_lower_product(total, rows, rows)
        mirror_lower(total)
        if classes is None:
            return total
        for sizes, shape in zip(classes.sizes.unbind(1), classes.shapes.unbind(1), strict=True):
            root, between = (self._modes * shape[:, None].sqrt()).mT, torch.zeros_like(self._modes)
            add_lower_product(between, root, root)
            self._cross.add_mixed_slope_gram(total, mirror_lower(between), sizes)
        # That sum cancels, and the inverse would be indefinite if round-off left it too small.
        cross = self._cross
        pulls = (cross.points * cross.precision[:, None]).square()
        own = (pulls * (self._modes.square() @ classes.gains().mT)).sum(-1)
        return add_diagonal(total, _JITTER * (own[:, None] @ cross.k1.square())[:, 0])

    def _whitened_basis(self, root: Tensor) -> Tensor:
        """Q (B, N, M), with `I - Q Qᵀ` the inverse of `I + U Uᵀ` and `U = D^-½ Φ L⁻ᵀ`."""
        basis = root.new_empty(len(root), self._seen[0, 0, self._slots].numel(), root.shape[-1])
        gram, start = add_diagonal(torch.zeros_like(root), root.new_ones(())), 0
        for rows in self._scaled_rows():
            part = basis[:, start : (start := start + rows.shape[1])]
            part.copy_(whiten(root, rows.mT).mT)
            add_lower_product(gram, part, part)
        factor = relative_cholesky(mirror_lower(gram), EPS)
        for part in basis.split(self._chunk_rows, 1):
            part.copy_(whiten(factor, part.mT).mT)
        return basis


def share_beyond_low_rank(sites: Sites, process: Process, most_rank: int) -> float:
    """Of a derivative's variance, in the best trial."""
    _, n, d = sites.points.shape
    rank = _ranks(n, d, most_rank)[0]
    return float(_nystrom(sites, rank, process.gradient_part())[2][:, 1:].mean(1).min())


def _nystrom(sites: Sites, rank: int, process: Process) -> tuple[Sites, Tensor, Tensor]:
    """M points, their Cholesky factor L, and the share (B, 1 + d) of each slot that they leave."""
    inducing = Sites.of_values(scattered_points(sites.points, rank))
    root = relative_cholesky(process.correlation(inducing, inducing), _JITTER)
    count = min(_PROBED_POINTS, max(4, _PROBED_ROWS // sites.slots))
    probes = Sites(sites.points[:, :count], sites.axes[..., :count])
    prior = process.nugget_pattern(probes)
    explained = whiten(root, process.correlation(probes, inducing).mT).square().sum(1)
    return inducing, root, (1 - explained.view_as(prior) / prior).mean(-1).clamp_min(_JITTER)


def _cut_to_mean(spectrum: Tensor, means: Tensor) -> Tensor:
    """Copies (B, d, n) of a rising spectrum (B, n), each cut off so that it has its mean."""
    n = spectrum.shape[-1]
    above = torch.arange(n, 0, -1, device=spectrum.device)
    below = running_sums(spectrum) - spectrum
    level = ((n * means[..., None] - below[:, None]) / above).amax(-1, keepdim=True)
    return spectrum[:, None].minimum(level.clamp_min(_JITTER))
