"""Data, model factories and plain oracles that the tests share."""

import math
import warnings
from copy import deepcopy
from functools import cache

import torch
from gpytorch.mlls import ExactMarginalLogLikelihood

import torch_gekpls as gk

VALUE_MODELS = {"kriging": gk.Kriging, "kpls": gk.KPLS, "kplsk": gk.KPLSK}
MODELS = {
    **{name: lambda X, y, dy, cls=cls, **kw: cls(X, y, **kw) for name, cls in VALUE_MODELS.items()},
    "indirect": gk.IndirectGEK,
    "direct": gk.DirectGEK,
    "gekpls": lambda X, y, dy, **kw: gk.GEKPLS(
        X, y, dy, extra_points=min(2, len(X[-1]) if isinstance(X, list) else X.shape[-1]), **kw
    ),
    "taylor": lambda X, y, dy, **kw: gk.GEKPLS(X, y, dy, step=1e-4, **kw),
}
# Each returns a fitted model.
FITTED = {
    **{name: lambda *a, make=make, **kw: make(*a, **kw).fit() for name, make in MODELS.items()},
    "matrix-free": lambda *a, **kw: gk.DirectGEK(*a, solver="matrix-free", **kw).fit(),
    "auto": gk.fit,
    "auto-values": lambda X, y, dy, **kw: gk.fit(X, y, **kw),
    "patches": lambda *a, **kw: gk.fit(*a, solver="patches", **kw),
    "inducing": lambda *a, **kw: gk.fit(*a, inducing_points=30, **kw),
}
# One of each observer, metric, solver and fitter. The others only combine those anew.
DISTINCT = ["kplsk", "indirect", "taylor", "matrix-free", "auto", "patches", "inducing"]
KERNELS = ["gaussian", "matern52"]
TRENDS = ["constant", "linear", "quadratic"]


def uniform(*shape, seed=0, device="cpu"):
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(*shape, generator=generator, dtype=torch.float64).to(device)


def wavy(X):
    rates = torch.linspace(4, 2, X.shape[-1], dtype=X.dtype, device=X.device)
    return torch.sin(rates * X).sum(-1) + X[..., 0] * X[..., -1]


def with_gradient(function, X):
    X = X.clone().requires_grad_()
    y = function(X)
    return X.detach(), y.detach(), torch.autograd.grad(y.sum(), X)[0]


def data(n=15, d=3, seed=0, trials=(), device="cpu"):
    return with_gradient(wavy, uniform(*trials, n, d, seed=seed, device=device))


@cache
def _small_model(name):
    return FITTED[name](*data(12))


def small_model(name):
    """A copy of one that is fitted to `data(12)` once, and has yet to solve."""
    return deepcopy(_small_model(name))


def two_outputs(n=15, d=3, trials=()):
    X, y, dy = data(n, d, trials=trials)
    _, other, slope = with_gradient(lambda x: 100 * torch.cos(3 * x).prod(-1), X)
    return X, torch.stack([y, other], -1), torch.stack([dy, slope], -2)


def close(actual, expected, tolerance=1e-8):
    """Equal to within a share of the largest expected entry."""
    expected = torch.as_tensor(expected, dtype=actual.dtype, device=actual.device)
    torch.testing.assert_close(
        actual, expected, rtol=0, atol=tolerance * expected.abs().max().item()
    )


def log_likelihood(model):
    """GPyTorch's own marginal log-likelihood, for one observation."""
    model.train()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    return mll(model(*model.train_inputs), model.train_targets)


def correlation(a, b, eta, kernel):
    """The textbook kernels, between all rows of a and b."""
    squared = 2 * (eta * (a[:, None] - b[None]).square()).sum(-1)
    if kernel == "gaussian":
        return torch.exp(-squared / 2)
    r = math.sqrt(5) * squared.clamp_min(1e-300).sqrt()
    return (1 + r + r**2 / 3) * torch.exp(-r)


def universal_kriging(K, F, targets, cross, basis, prior):
    """Mean and covariance from the bordered system."""
    border = torch.cat([F.T, F.new_zeros(F.shape[1], F.shape[1])], 1)
    system, right = torch.cat([torch.cat([K, F], 1), border]), torch.cat([cross, basis.T])
    weights = torch.linalg.solve(system, right)
    return weights[: len(K)].T @ targets, prior - right.T @ weights


def fit_and_warnings(*arrays, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = gk.fit(*arrays, **options)
    return model, " ".join(str(one.message) for one in caught if one.category is UserWarning)


def without_networks(monkeypatch):
    """Unless one is asked for."""
    for name in ("_RUNS_WITH_GRADIENTS", "_RUNS_WITHOUT"):
        monkeypatch.setattr(f"torch_gekpls.fitting.automatic.network.weighing.{name}", (10**6, 0))
