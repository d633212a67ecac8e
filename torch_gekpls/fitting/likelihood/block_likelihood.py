"""The restricted likelihood of blocks (Patterson and Thompson, 1971), under a full metric Λ.

    -log L = ½ [(N - p) log σ² + rᵀ K⁻¹ r / σ² + log |K| + log |Fᵀ K⁻¹ F|]

for N rows, the p terms F of a constant or linear trend, and its residual r. With `v = Λ (x - x')`
and the profile's terms k0, k1 and k2, the correlations K are

    cov(f, f') = k0        cov(∇f, f') = -k1 v        cov(∇f, ∇f') = k1 Λ - k2 v vᵀ
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...data.observations import Observations
from ...kernels.profiles import GAUSSIAN, MATERN
from ...solvers.linalg import (
    LeastSquares,
    add_diagonal,
    least_nugget_cholesky,
    leave_one_out,
    whiten,
)
from ...solvers.process import BASE_NUGGET, ON_SLOPES, ON_VALUES, RELATIVE
from ...support.reporting import advance
from .blocks import Blocks
from .posterior_mode import Named
from .priors import ROUND_OFF

# A rotated metric has its round-off in every direction, which takes this share of the nugget.
_EVEN_NUGGET = 0.01
# A held-out variance this far above the prior's is of a trend's term that only that run fixes.
_UNDETERMINED = 1e8


@dataclass(frozen=True)
class BlockData:
    """Tensors have an entry for each of the B G blocks."""

    blocks: Blocks
    observations: Observations  # in D dimensions, with all derivatives or none
    shapes: Tensor  # (·, H, D, D), whose mix is Λ
    diagonal_shapes: int  # how many of them come first, and take each input's own scale
    linear: Tensor | None  # (·,): whether the trend is; None if it is in no block
    given: Tensor | None = None  # (·, slots, b): one more term of the trend, which comes last


class BlockLikelihood:
    """Its steps stay at hand for `BlockDerivatives`. `loss` is (B,)."""

    def __init__(self, data: BlockData, parameters: Named) -> None:
        advance("likelihood")
        self.data, blocks, observations = data, data.blocks, data.observations
        own = {name: blocks.each(value) for name, value in parameters.items()}
        points, self.slopes = observations.sites.points, observations.sites.slots - 1
        self.points = points - points.mean(1, keepdim=True)
        self.variance, self.noise = own["variance"].exp(), own["noise"].exp()
        self.known = pad(
            ROUND_OFF * torch.ones_like(observations.targets[:, 1:]),
            (0, 0, 1, 0),
            value=ROUND_OFF / 100,
        )
        if observations.noise is not None:
            self.known = self.known + observations.noise
        self.known = self.known / self.variance[..., None]

        # With the size apart from the mix, the likelihood's steepest valley is straight.
        self.mix = own["shapes"].softmax(1)
        self.parts = data.shapes * (self.mix * own["size"].exp())[..., None, None]
        if "scales" in own:
            self.parts[:, : data.diagonal_shapes] *= own["scales"].exp()[:, None, None]
        self.metric = self.parts.sum(1)
        self.pulled = self.points @ self.metric
        self.s = half_gaps(self.pulled @ self.points.mT).clamp_min_(0)
        self._mix_profiles(own["matern_odds"][..., None, None], own["gaussian_rate"].exp())
        self.pulls = self.pulled.mT[..., None] - self.pulled.mT[:, :, None] if self.slopes else None

        nugget = torch.full_like(self.variance[:, 0], BASE_NUGGET)
        self.factor = least_nugget_cholesky(self._matrix, nugget)[0]
        basis = self._basis()
        columns = torch.cat([basis, observations.targets.flatten(1)[..., None]], -1)
        self.regression = LeastSquares.of(whiten(self.factor, columns), is_rough=True)
        rows = observations.sites.mask().sum((1, 2))
        self.freedom = (rows - (basis != 0).any(1).sum(-1)).clamp_min(1)
        self.misfit = self.regression.residuals.square().sum((1, 2)) / self.variance[:, 0]
        logs = (x.diagonal(0, 1, 2).log().sum(1) for x in (self.factor, self.regression.factor))
        self.loss = blocks.total(
            sum(logs, (self.freedom * own["variance"][:, 0] + self.misfit) / 2)
        )

    def rescaled(self) -> tuple[Tensor, Tensor]:
        """The logarithm of the best factor on σ², and the loss with it, but for the known noise."""
        freedom, misfit = map(self.data.blocks.total, (self.freedom, self.misfit))
        step = (misfit / freedom + 1e-12).log()
        return step, self.loss + (freedom * step + misfit * (-step).expm1()) / 2

    def held_out(self) -> tuple[Tensor, Tensor]:
        """Each value's error given the other runs of its block, and its variance; (B, G b) each."""
        seen, fit = self.data.observations.sites.mask(), self.regression
        rows = torch.arange(seen[0].numel(), device=seen.device).view(seen.shape[1:]).flip(0).T
        rows = rows.expand(len(seen), -1, -1)
        errors, variance = leave_one_out(self.factor, fit.orthonormal_basis(), fit.residuals, rows)
        is_known = seen[:, 0] & (variance < _UNDETERMINED)
        errors = errors[:, :, -1, 0].where(is_known, torch.nan)
        variance = (variance * self.variance).where(is_known, torch.nan)
        return errors.view(len(self.loss), -1), variance.view(len(self.loss), -1)

    def _mix_profiles(self, odds: Tensor, rate: Tensor) -> None:
        """The two parts of `Profile.terms`, (·, terms, b, b), with one more for derivatives."""
        count = 4 if self.slopes else 2
        self.orders = torch.arange(count, dtype=odds.dtype, device=odds.device)[:, None, None]
        self.shares, self.rate = (odds.sigmoid(), (-odds).sigmoid()), rate[..., None]
        self.rough = torch.stack(MATERN.terms(self.s, count), 1) * self.shares[0]
        decay = GAUSSIAN.terms(self.rate * self.s, 1)[0][:, None]
        self.smooth = decay * (self.shares[1] * self.rate[:, None] ** self.orders)
        self.terms = self.rough + self.smooth

    def _matrix(self, nugget: Tensor) -> Tensor:
        terms, sites, added = self.terms, self.data.observations.sites, self.known.clone()
        added[:, 0] += (self.noise[:, ON_VALUES] + nugget)[:, None]
        if self.pulls is None:
            matrix = terms[:, 0].clone()
        else:
            # Noise in proportion to Λ is a larger k1 between a run and itself.
            relative = (self.noise[:, RELATIVE] + nugget)[:, None].expand_as(added[:, 0])
            self.with_noise = 1 + relative.diag_embed()
            k1, usual = terms[:, 1] * self.with_noise, self.metric.diagonal(0, 1, 2).mean(1)
            even = self.noise[:, ON_SLOPES] + _EVEN_NUGGET * nugget * usual * k1[:, 0, 0]
            added[:, 1:] += even[:, None, None]
            left = torch.cat([terms[:, 1:2], -terms[:, 2:3] * self.pulls], 1)
            right = pad(self.pulls, (0, 0, 0, 0, 1, 0)).transpose(1, 2).contiguous()
            matrix = left[:, :, :, None] * right[:, None]
            matrix.addcmul_(
                pad(self.metric, (1, 0, 1, 0))[:, :, None, :, None], k1[:, None, :, None]
            )
            matrix[:, :, :, 0] = torch.cat([terms[:, :1], -terms[:, 1:2] * self.pulls], 1)
            matrix = matrix.view(-1, sites.rows, sites.rows)
        if sites.seen is not None:
            matrix, added = self.masked(matrix), added.where(sites.seen, 1.0)
        return add_diagonal(matrix, added.flatten(1))

    def masked(self, matrix: Tensor) -> Tensor:
        """In place, with zeros for the rows that were not observed."""
        if (seen := self.data.observations.sites.seen) is None:
            return matrix
        seen = seen.flatten(1).to(matrix.dtype)
        return matrix.mul_(seen[:, None]).mul_(seen[..., None])

    def _basis(self) -> Tensor:
        sites, linear = self.data.observations.sites, self.data.linear
        count, b, D = self.points.shape
        basis = self.points.new_zeros(count, sites.slots, b, 1 if linear is None else 1 + D)
        basis[:, 0, :, 0] = 1
        if linear is not None:
            basis[:, 0, :, 1:] = self.points * linear[:, None, None]
            basis[:, 1:, :, 1:].diagonal(0, 1, 3).copy_(linear[:, None, None])
        if self.data.given is not None:
            basis = torch.cat([basis, self.data.given[..., None]], -1)
        return (basis if sites.seen is None else basis * sites.seen[..., None]).flatten(1, 2)


def half_gaps(products: Tensor) -> Tensor:
    """From `a_i · b_j` (..., n, n), `½ (a_i - a_j) · (b_i - b_j)`."""
    halves = products.diagonal(0, -2, -1)[..., None] - products
    return (halves + halves.mT).mul_(0.5)
