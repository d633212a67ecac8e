import gpytorch
import numpy as np
import pytest
import torch

import torch_gekpls as gk
from tests.helpers import (
    KERNELS,
    MODELS,
    TRENDS,
    VALUE_MODELS,
    close,
    correlation,
    data,
    two_outputs,
    uniform,
    universal_kriging,
    wavy,
    with_gradient,
)
from torch_gekpls.problems import get_problem, nrmse
from torch_gekpls.support import tensors


@pytest.mark.parametrize("name", MODELS)
def test_sine_in_one_dimension(name):
    X, Xq = np.linspace(0, 20, 10)[:, None], torch.linspace(0, 20, 200)[:, None]
    model = MODELS[name](X, np.sin(X[:, 0]), np.cos(X)).fit()
    close(model.predict(X), np.sin(X[:, 0]), 1e-6)
    if name not in VALUE_MODELS:
        close(model.predict(Xq), Xq[:, 0].sin(), 5e-3)


def test_gradients_clearly_help_on_rosenbrock():
    problem = get_problem("rosenbrock", 2)
    X, Xq = problem.sample(10, range(10)), problem.sample(500, 99, "random")
    y, dy = problem.value_and_gradient(X)
    enhanced = nrmse(gk.GEKPLS(X, y, dy, extra_points=2).fit().predict(Xq), problem(Xq))
    plain = nrmse(gk.KPLS(X, y).fit().predict(Xq), problem(Xq))
    assert (enhanced < plain / 2).all()


@pytest.mark.parametrize("name", ["kpls", "direct", "gekpls", "taylor"])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("trend", TRENDS)
def test_gradient_matches_finite_differences_in_uneven_units(name, kernel, trend, device):
    ranges = torch.tensor([1e-3, 1.0, 1e3], dtype=torch.float64, device=device)
    X, y, dy = data(16, device=device)
    model = MODELS[name](X * ranges, y, dy / ranges, kernel=kernel, trend=trend).fit()
    Xq = torch.cat([X[:1], uniform(4, 3, seed=1, device=device)]) * ranges
    expected = torch.stack(
        [model.predict(Xq + h) - model.predict(Xq - h) for h in torch.diag(1e-4 * ranges)], -1
    )
    close(model.predict_gradient(Xq) * ranges, expected / 2e-4, 1e-4)
    close(with_gradient(model.predict, Xq)[2] * ranges, expected / 2e-4, 1e-4)
    close(model.predict_gradient(Xq[:1]) * ranges, expected[:1] / 2e-4, 1e-4)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_models_return_what_they_observed(name, kernel, device):
    X, y, dy = data(device=device)
    model = MODELS[name](X, y, dy, kernel=kernel).fit()
    close(model.predict(X), y, 1e-6)
    assert model.predict_variance(X).max() < 1e-8
    assert model.predict(X).device == X.device
    if name not in VALUE_MODELS:
        scaled = dy.abs() * (X.amax(0) - X.amin(0))
        observed = scaled.topk(2 if name == "gekpls" else 3).indices
        tolerance = 1e-3 if name in ("indirect", "taylor") else 1e-5
        close(model.predict_gradient(X).gather(1, observed), dy.gather(1, observed), tolerance)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("step", [None, 0.05])
def test_mean_and_covariance_match_the_bordered_system(kernel, step):
    (X, y, dy), Xq = data(6, 2), uniform(5, 2, seed=1)
    options = {"bounds": [[0, 0], [1, 1]], "kernel": kernel, "trend": "linear"}
    if step is None:
        model = gk.DirectGEK(X, y, dy, noise=0.01, gradient_noise=0.1, **options)
    else:
        model = gk.IndirectGEK(X, y, dy, step, **options)
    k = model.covar_module.base_kernel
    k.theta = [3.0, 5.0]
    variance, eta = y.var(correction=0), k.eta.detach()
    if step is None:
        rows, targets = k.rows(X), torch.cat([y[:, None], dy], 1).flatten()
        noise = torch.diag(torch.tensor([0.01, 0.1, 0.1], dtype=torch.float64).repeat(6))
        K, cross = k(rows).to_dense() + noise / variance, k(rows, k.rows(Xq, False)).to_dense()
        F = torch.eye(3, dtype=torch.float64).repeat(6, 1)
        F[::3, 1:] = X
    else:
        rows = torch.cat([X, *(X + h for h in step * torch.eye(2, dtype=torch.float64))])
        targets, F = (
            torch.cat([y, *(y + step * dy.T)]),
            torch.nn.functional.pad(rows, (1, 0), value=1),
        )
        K, cross = correlation(rows, rows, eta, kernel), correlation(rows, Xq, eta, kernel)
    basis = torch.nn.functional.pad(Xq, (1, 0), value=1)
    mean, covariance = universal_kriging(
        K.detach(), F, targets, cross.detach(), basis, correlation(Xq, Xq, eta, kernel)
    )
    close(model.predict(Xq), mean, 1e-6)
    close(model.eval()(Xq).covariance_matrix, variance * covariance, 1e-6)
    close(model.predict_variance(Xq), variance * covariance.diag(), 1e-6)


def test_kriging_matches_smt_at_the_same_length_scales():
    from smt.surrogate_models import KRG

    (X, y, _), Xq = data(20), uniform(9, 3, seed=1)
    peer = KRG(print_global=False, n_start=1)
    peer.set_training_values(X.numpy(), y.numpy())
    peer.train()
    model = gk.Kriging(X, y)
    model.covar_module.base_kernel.theta = (
        torch.from_numpy(peer.optimal_theta) * ((X.amax(0) - X.amin(0)) / X.std(0)) ** 2
    )
    close(model.predict(Xq), peer.predict_values(Xq.numpy())[:, 0], 1e-6)
    ratio = model.predict_variance(Xq) / torch.from_numpy(peer.predict_variances(Xq.numpy())[:, 0])
    close(ratio, ratio.mean().expand(9), 1e-4)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_variance_and_covariance_are_differentiable(name, kernel):
    model = MODELS[name](*data(5), kernel=kernel).eval()
    Xq = uniform(2, 3, seed=1).requires_grad_()
    for function in (
        model.predict_variance,
        model.predict_gradient,
        lambda x: model(x).covariance_matrix,
    ):
        assert torch.autograd.gradcheck(function, Xq, eps=1e-5, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("name", ["kriging", "direct", "taylor"])
def test_trends_recover_their_polynomials(name):
    Xq = 3 * uniform(9, 3, seed=1)
    for trend, function in [
        ("linear", lambda x: 2 + x[:, 0] - 3 * x[:, 2]),
        ("quadratic", lambda x: x[:, 0] * x[:, 1] + x[:, 2] ** 2),
    ]:
        model = MODELS[name](*with_gradient(function, uniform(20, 3)), trend=trend).fit()
        close(model.predict(Xq), function(Xq), 1e-3 if name == "taylor" else 1e-8)


@pytest.mark.parametrize("name", ["direct", "indirect"])
@pytest.mark.parametrize("given", ["learn", "known"])
def test_noise_is_smoothed_out(name, given):
    (X, y, dy), Xq = data(80, 2), uniform(200, 2, seed=1)
    draws = torch.special.ndtri(uniform(80, 3, seed=2))
    noise, gradient_noise = ("learn", "learn") if given == "learn" else (0.01, 0.09)
    model = MODELS[name](
        X,
        y + 0.1 * draws[:, 0],
        dy + 0.3 * draws[:, 1:],
        noise=noise,
        gradient_noise=gradient_noise,
    ).fit()
    assert (model.predict(Xq) - wavy(Xq)).square().mean().sqrt() < 0.03
    assert model.noise.item() == pytest.approx(0.01, rel=0.4)
    close(model.likelihood(model(Xq)).variance, model.predict_variance(Xq) + model.noise)


@pytest.mark.parametrize("name", MODELS)
def test_outputs_are_independent_fits(name):
    (X, y, dy), Xq = two_outputs(), uniform(10, 3, seed=1)
    model = MODELS[name](X, y, dy).fit()
    assert model.predict_variance(Xq).shape == model(Xq).variance.shape == (10, 2)
    assert model.predict_gradient(Xq).shape == (10, 2, 3)
    assert model(Xq).rsample(torch.Size([4])).shape == (4, 10, 2)
    for k in range(2):
        alone = MODELS[name](X, y[:, k], dy[:, k]).fit()
        close(model(Xq).mean[:, k], alone.predict(Xq), 1e-5)
        close(model(Xq).covariance_matrix[k::2, k::2], alone(Xq).covariance_matrix, 1e-3)


def test_queries_broadcast_against_trials():
    X, y, dy = two_outputs(8, trials=(2, 1))
    model, Xq = gk.GEKPLS(X, y, dy).fit(), uniform(4, 1, 5, 6, 3)
    assert model.predict_gradient(Xq).shape == (4, 2, 5, 6, 2, 3)
    alone = gk.GEKPLS(X[1, 0], y[1, 0, :, 0], dy[1, 0, :, 0]).fit()
    close(model.predict(Xq)[3, 1, 2, :, 0], alone.predict(Xq[3, 0, 2]))
    close(
        model(Xq).covariance_matrix[3, 1, 2, ::2, ::2], alone(Xq[3, 0, 2]).covariance_matrix, 1e-6
    )
    assert alone.predict(Xq[0, 0, 0, :0]).shape == (0,)


def test_one_output_column_keeps_its_axis():
    X, y, dy = data()
    assert gk.GEKPLS(X, y[:, None], dy).fit().predict_gradient(X).shape == (15, 1, 3)


def test_chunks_do_not_change_results(monkeypatch):
    model, Xq = gk.GEKPLS(*data()).fit(), uniform(700, 3, seed=1)
    methods = model.predict, model.predict_variance, model.predict_gradient
    whole = [method(Xq) for method in methods]
    monkeypatch.setitem(tensors.CHUNK_ELEMENTS, "cpu", 1)
    for method, expected in zip(methods, whole, strict=True):
        close(method(Xq), expected, 1e-6)


def test_a_million_queries_never_form_their_covariance():
    model = gk.GEKPLS(*data(6, 2)).fit()
    posterior = model(uniform(10**6, 2))
    assert posterior.mean.shape == posterior.variance.shape == (10**6,)
    with pytest.raises(ValueError, match="joint covariance"):
        posterior.rsample()


@pytest.mark.parametrize(("h", "m"), [(1, 0), (2, 1), (3, 3)])
def test_every_size_of_gekpls_fits(h, m):
    model, Xq = gk.GEKPLS(*data(25), n_components=h, extra_points=m).fit(), uniform(50, 3, seed=1)
    assert model.train_targets.shape == (25 * (1 + m),)
    assert nrmse(model.predict(Xq), wavy(Xq)) < 0.3


def test_kplsk_with_as_many_components_as_inputs():
    (X, y, _), Xq = data(40), uniform(50, 3, seed=1)
    assert nrmse(gk.KPLSK(X, y, n_components=3).fit().predict(Xq), wavy(Xq)) < 0.05


def test_threshold_keeps_the_large_coefficients():
    X, y, dy = data(12, 4)
    model = gk.GEKPLS(X, y, dy, threshold=0.4, bounds=[[0] * 4, [1] * 4]).fit()
    kept = dy.abs() / dy.norm(dim=1, keepdim=True) >= 0.4
    assert len(model.train_targets) == 12 + kept.sum()
    close(model.predict_gradient(X)[kept], dy[kept], 1e-6)


def test_prior_mode_gives_the_prior():
    X, y, dy = data()
    model = gk.GEKPLS(X, y, dy).fit()
    with gpytorch.settings.prior_mode(True):
        close(
            model(X[:3]).variance,
            (model.covar_module.outputscale.detach() * y.var(correction=0)).expand(3),
        )
