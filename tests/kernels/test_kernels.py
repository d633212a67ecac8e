import unittest

import gpytorch
import mpmath
import pytest
import torch
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase

from tests.helpers import KERNELS, close, correlation, data, uniform, wavy
from torch_gekpls import KPLSGradKernel, KPLSKernel
from torch_gekpls.data.observations import Sites
from torch_gekpls.kernels.pairs import Pairs
from torch_gekpls.kernels.profiles import GAUSSIAN, MATERN, Profile


class TestGaussian(unittest.TestCase, BaseKernelTestCase):
    kind = "gaussian"

    def create_kernel_no_ard(self, **kwargs):
        return KPLSKernel(kernel=self.kind, **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return KPLSKernel(uniform(num_dims, 2).float(), kernel=self.kind, **kwargs)


class TestMatern(TestGaussian):
    kind = "matern52"


def with_kinds(x):
    kinds = torch.arange(x.shape[-2]) % (x.shape[-1] + 1)
    return torch.cat([x, kinds[:, None].expand_as(x[..., :1])], -1)


class TestGaussianGrad(unittest.TestCase, BaseKernelTestCase):
    kind = "gaussian"

    def create_kernel_no_ard(self, **kwargs):
        return KPLSGradKernel(kernel=self.kind, **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return KPLSGradKernel(uniform(num_dims, 2).float(), kernel=self.kind, **kwargs)

    def create_data_no_batch(self):
        x = uniform(50, 10).float()
        x[:, 6:] = (4 * x[:, 6:]).floor()  # the active_dims cases end on columns 6 and 8
        return x

    def create_data_single_batch(self):
        return with_kinds(uniform(2, 3, 2).float())

    def create_data_double_batch(self):
        return with_kinds(uniform(3, 2, 50, 2).float())


class TestMaternGrad(TestGaussianGrad):
    kind = "matern52"


@pytest.mark.parametrize("kind", KERNELS)
def test_every_block_matches_autograd(kind, device):
    kernel = KPLSGradKernel(uniform(3, 2, device=device), kind)
    kernel.theta = [0.7, 2.0]
    a, b = uniform(2, 3, seed=1, device=device)

    def k(x, z):
        return correlation(x[None], z[None], kernel.eta.detach(), kind)[0, 0]

    by_a, by_b = torch.autograd.functional.jacobian(k, (a, b))
    mixed = torch.autograd.functional.hessian(k, (a, b))[0][1]
    expected = torch.cat(
        [torch.cat([k(a, b)[None], by_b])[None], torch.cat([by_a[:, None], mixed], 1)]
    )
    close(kernel(kernel.rows(a[None]), kernel.rows(b[None])).to_dense(), expected, 1e-12)


@pytest.mark.parametrize(
    ("kind", "peer"),
    [
        ("gaussian", gpytorch.kernels.RBFKernelGrad),
        ("matern52", gpytorch.kernels.Matern52KernelGrad),
    ],
)
def test_matches_gpytorch_derivative_kernels(kind, peer):
    X = uniform(5, 3)
    ours, theirs = (
        KPLSGradKernel(kernel=kind, ard_num_dims=3).double(),
        peer(ard_num_dims=3).double(),
    )
    ours.theta = [0.5, 1.0, 3.0]
    theirs.lengthscale = (2 * ours.eta.detach()).rsqrt()
    close(ours(ours.rows(X)).to_dense(), theirs(X).to_dense().detach(), 1e-10)


@pytest.mark.parametrize("kind", KERNELS)
def test_diag_and_its_gradient_match_the_matrix(kind):
    kernel = KPLSGradKernel(uniform(2, 3, 2), kind)
    rows = kernel.rows(uniform(2, 4, 3))
    diagonals = kernel(rows, diag=True), kernel(rows).to_dense().diagonal(0, -2, -1)
    close(diagonals[0], diagonals[1].detach())
    close(*(torch.autograd.grad(diagonal.sum(), kernel.raw_theta)[0] for diagonal in diagonals))


@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize("step", [1e-6, 1e-4, 0.1])
def test_taylor_rows_match_high_precision_differences(kind, step):
    points, precision = uniform(1, 3, 2), torch.tensor([[0.8, 3.0]], dtype=torch.float64)
    axes = torch.tensor([[[0, 1, 0], [1, 0, 1]]])
    sites = Sites(points, axes, step=points.new_full((1, 1, 1, 1), step))

    def k(a, b):
        squared = sum(p * (u - v) ** 2 for p, u, v in zip(precision[0].tolist(), a, b, strict=True))
        r = mpmath.sqrt(5 * squared)
        return (
            mpmath.exp(-squared / 2) if kind == "gaussian" else (1 + r + r**2 / 3) * mpmath.exp(-r)
        )

    def stencil(slot, point):
        x = [mpmath.mpf(v) for v in points[0, point].tolist()]
        if slot == 0:
            return [(1, x)]
        moved = [v + step * (i == int(axes[0, slot - 1, point])) for i, v in enumerate(x)]
        return [(1 / mpmath.mpf(step), moved), (-1 / mpmath.mpf(step), x)]

    with mpmath.workdps(60):
        rows = [stencil(slot, point) for slot in range(3) for point in range(3)]
        expected = [
            [float(sum(u * v * k(a, b) for u, a in r for v, b in c)) for c in rows] for r in rows
        ]
    close(
        Pairs.between(sites, sites).matrix(precision, MATERN if kind == "matern52" else GAUSSIAN)[
            0
        ],
        expected,
        1e-14 / step,
    )


def test_the_matern_kernels_fall_from_one_keeps_its_digits():
    s = torch.logspace(-9, 3, 200, dtype=torch.float64)
    with mpmath.workdps(60):
        radii = [mpmath.sqrt(10 * mpmath.mpf(value)) for value in s.tolist()]
        values = [float((1 + t + t**2 / 3) * mpmath.exp(-t) - 1) for t in radii]
        slopes = [float(((1 + t) * mpmath.exp(-t) - 1) * 5 / 3) for t in radii]
    found = torch.stack(MATERN.drops(s, 2))
    torch.testing.assert_close(found, s.new_tensor([values, slopes]), rtol=2e-14, atol=0)


@pytest.mark.parametrize("derivatives", [False, True])
def test_trains_in_a_users_own_exact_gp(derivatives):
    X, y, dy = data(25, 2)
    rows = KPLSGradKernel.rows(X) if derivatives else X
    targets = torch.cat([y[:, None], dy], 1).flatten() if derivatives else y
    kernel = (KPLSGradKernel if derivatives else KPLSKernel)(
        torch.eye(2),
        theta_prior=gpytorch.priors.GammaPrior(2.0, 1.0),
        theta_constraint=gpytorch.constraints.Interval(0.1, 9.0),
    )

    class Own(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(rows, targets, gpytorch.likelihoods.GaussianLikelihood())
            self.kernel = gpytorch.kernels.ScaleKernel(kernel)

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(
                torch.zeros_like(x[:, 0]), self.kernel(x)
            )

    model = Own().double()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.3)
    for _ in range(60):
        optimizer.zero_grad()
        (-mll(model(rows), targets)).backward()
        optimizer.step()
    Xq = 0.2 + 0.6 * uniform(20, 2, seed=1)
    close(model.eval()(KPLSGradKernel.rows(Xq, False) if derivatives else Xq).mean, wavy(Xq), 0.03)
    assert ((kernel.theta > 0.1) & (kernel.theta < 9)).all()
    assert len(list(model.named_priors())) == 1


def test_rows_without_their_kind_are_refused():
    with pytest.raises(ValueError, match="last column"):
        KPLSGradKernel()(uniform(4, 3).float()).to_dense()


def test_a_mixed_profile_has_the_derivatives_of_its_two_parts():
    share, rate = uniform(2, 1), 3 * uniform(2, 1, seed=1)
    s = (0.01 + 3 * uniform(2, 9, seed=2)).requires_grad_()
    r = (10 * s).sqrt()
    expected = share * (1 + r + r**2 / 3) * (-r).exp() + (1 - share) * (-rate * s).exp()
    for term in Profile.of(share, rate).terms(s.detach(), 4):
        close(term, expected.detach())
        expected = -torch.autograd.grad(expected.sum(), s, create_graph=True)[0]
