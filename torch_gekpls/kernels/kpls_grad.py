"""The derivative-augmented KPLS kernel."""

import torch
from gpytorch.kernels import ConstantKernel, Kernel
from torch import Tensor

from ..data.observations import Sites
from .kpls import KPLSKernel, centred, for_inputs
from .pairs import Pairs
from .profiles import Profile


class KPLSGradKernel(KPLSKernel):
    """`KPLSKernel` between values and partial derivatives, one observation a row.

    A row is `(x_1, ..., x_d, a)`: the value at x if `a` is 0, and `∂f/∂x_a` if it is 1 to d. So any
    subset of the derivatives can be observed or predicted. With `k` the KPLS kernel,

        K((x, a), (x', b)) = ∂_a ∂'_b k(x, x'),  where ∂_0 is the identity.

    The arguments are those of `KPLSKernel`; `active_dims` must end with the column `a`, and
    `ard_num_dims` is d. Inputs are `(..., N, d + 1)` and `(..., N', d + 1)`; the result is
    `(..., N, N')`.
    """

    @property
    def is_stationary(self) -> bool:
        return False

    def __mul__(self, other: Kernel) -> Kernel:
        own, others = self.active_dims, other.active_dims
        apart = own is not None and others is not None and not torch.isin(own, others).any()
        if not (apart or isinstance(other, ConstantKernel)):
            raise ValueError(
                "a product with KPLSGradKernel would multiply covariances of derivatives, which "
                "is not the derivative of the product; the other kernel must be constant, or "
                "have other active_dims. Sums and ScaleKernel are fine"
            )
        return super().__mul__(other)

    @staticmethod
    def rows(X: Tensor, derivatives: bool = True) -> Tensor:
        """Rows for X `(..., n, d)`: each point's value, then its d derivatives if asked."""
        kinds = torch.arange(X.shape[-1] + 1 if derivatives else 1, dtype=X.dtype, device=X.device)
        points = X.repeat_interleave(len(kinds), -2)
        column = kinds.repeat(X.shape[-2])[:, None].expand_as(points[..., :1])
        return torch.cat([points, column], -1)

    def _matrix(self, x1: Tensor, x2: Tensor, precision: Tensor, profile: Profile) -> Tensor:
        precision = for_inputs(precision, x1.shape[-1] - 1)
        points1, points2 = centred(x1[..., :-1], x2[..., :-1])
        (left, rows), (right, columns) = _sites(points1, x1[..., -1]), _sites(points2, x2[..., -1])
        matrix = Pairs.between(left, right).matrix(precision, profile)
        matrix = matrix.take_along_dim(rows[:, :, None], 1)
        return matrix.take_along_dim(columns[:, None], 2)


def _sites(points: Tensor, kinds: Tensor) -> tuple[Sites, Tensor]:
    """Each row as a point with one derivative slot, and where its own slot is in their matrix."""
    _, n, d = points.shape
    axes = kinds.detach().long()
    if ((axes != kinds) | (axes < 0) | (axes > d)).any():
        raise ValueError(
            f"the last column must be 0 for a value or 1 to {d} for a derivative; "
            "KPLSGradKernel.rows(X) builds such rows"
        )
    position = torch.arange(n, device=points.device) + n * (axes > 0)
    return Sites(points, (axes - 1).clamp_min(0)[:, None]), position
