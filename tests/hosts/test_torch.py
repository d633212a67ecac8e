"""The contracts of torch and GPyTorch: transforms, second derivatives, aliasing and threads."""

import copy
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from gpytorch.kernels import ConstantKernel, RBFKernel
from torch.func import grad, hessian, jacfwd, vmap

import torch_gekpls as gk
from tests.helpers import FITTED, MODELS, close, data, small_model, two_outputs, uniform
from torch_gekpls.botorch import as_botorch
from torch_gekpls.solvers.dense import Dense

X, y, dy = data(12)
Xq = uniform(4, 3, seed=1)


def differences(function, x, step=1e-5):
    steps = step * torch.eye(len(x), dtype=x.dtype)
    return torch.stack([function(x + one) - function(x - one) for one in steps]) / (2 * step)


@pytest.mark.parametrize("name", FITTED)
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_function_transforms_work_on_a_model_that_has_not_solved_yet(name):
    fitted, model = small_model(name), small_model(name)

    def mean(x):
        return model.predict(x)[0]

    for transform in (grad, jacfwd):
        close(vmap(transform(mean))(Xq), fitted.predict_gradient(Xq), 1e-6)
    close(hessian(mean)(Xq[0]), differences(lambda x: fitted.predict_gradient(x)[0], Xq[0]), 1e-3)
    close(vmap(model.predict_variance)(Xq)[:, 0], fitted.predict_variance(Xq), 1e-4)
    close(model.predict(Xq), fitted.predict(Xq))
    with pytest.raises(ValueError, match="NaN"):
        vmap(mean)(Xq * torch.nan)


@pytest.mark.parametrize("name", ["kriging", "direct", "taylor", "matrix-free"])
@pytest.mark.parametrize("offset", [0.0, 1e-9, 1e-6])
def test_matern_hessians_are_right_at_a_run(name, offset):
    solver = {"solver": name} if name == "matrix-free" else {}
    model = MODELS.get(name, gk.DirectGEK)(X, y, dy, kernel="matern52", **solver)
    model.covar_module.base_kernel.theta = 1.0
    for x in X[:3] + offset:
        for predict in (model.predict, model.predict_variance)[: 1 + (name == "kriging")]:

            def scalar(x, predict=predict):
                return predict(x)[0]

            expected = differences(grad(scalar), x + 1e-4)
            close(torch.autograd.functional.hessian(scalar, x), expected, 0.01)
        close(jacfwd(model.predict_gradient)(x)[0], hessian(lambda x: model.predict(x)[0])(x), 1e-3)


def test_a_posterior_outlives_its_query_and_a_refit():
    model, query = gk.GEKPLS(X, y, dy), Xq.clone()
    expected = model.predict_variance(Xq)
    normal, posterior = model(query), as_botorch(model).posterior(query)
    fantasy = as_botorch(model).condition_on_observations(query, y[None, :4, None])
    before = fantasy.posterior(Xq).mean
    query.copy_(X[:4])
    close(fantasy.posterior(Xq).mean, before)
    model.fit()
    close(normal.covariance_matrix.diagonal(), expected)
    close(posterior.variance[:, 0], expected)


def test_the_likelihoods_noise_is_read_and_set_in_the_users_units():
    model = gk.GEKPLS(*two_outputs(), noise=0.25).fit()
    close(model.likelihood.noise, [[0.25], [0.25]])
    before = model.predict(Xq)
    for one in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        one.likelihood.noise = torch.tensor([[1.0], [2.0]])
        close(one.predict_variance(Xq, True) - one.predict_variance(Xq), [[1.0, 2.0]] * 4)
        assert not torch.allclose(one.predict(Xq), before)
    close(model.noise, [0.25, 0.25])
    with pytest.raises(ValueError, match="at least the known noise"):
        model.likelihood.noise = 0.1


@pytest.mark.parametrize("edited", [False, True])
def test_threads_that_share_a_model_factorise_once(edited, monkeypatch):
    model, solve, calls = copy.deepcopy(gk.GEKPLS(X, y, dy).fit()), Dense.solve, []
    if edited:
        model.covar_module.base_kernel.theta = 2.0
    monkeypatch.setattr(
        Dense, "solve", lambda *a: (calls.append(1), time.sleep(0.05), solve(*a))[2]
    )
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(model.predict, [Xq] * 4))
    assert len(calls) == 1
    assert all(torch.equal(result, results[0]) for result in results)


def test_the_gradient_kernel_refuses_a_product_that_would_be_wrong():
    kernel = gk.KPLSGradKernel(uniform(3, 1))
    for other in (kernel, RBFKernel()):
        with pytest.raises(ValueError, match="derivative of the product"):
            kernel * other
    rows, constant = kernel.rows(Xq), ConstantKernel().double()
    close((kernel * constant)(rows, diag=True), constant.constant * kernel(rows, diag=True))
