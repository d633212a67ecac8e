from dataclasses import replace
from pathlib import Path

import pytest
import torch

import torch_gekpls as gk
from tests.helpers import (
    FITTED,
    MODELS,
    close,
    data,
    small_model,
    two_outputs,
    uniform,
    with_gradient,
)
from torch_gekpls.data.warping import Warp
from torch_gekpls.models.surrogate import current


def assert_same(model, Xq):
    expected = model.predict(Xq)
    spread = float(current(model).runs.y.std())
    torch.testing.assert_close(model.as_module()(Xq), expected, rtol=0, atol=1e-8 * spread)


@pytest.mark.parametrize("name", FITTED)
def test_the_module_is_predict_in_every_shape(name):
    for model in (small_model(name), FITTED[name](*two_outputs(10))):
        for Xq in (uniform(6, 3, seed=1), uniform(6, 3, seed=2).view(2, 3, 3), uniform(1, 3)[0]):
            assert_same(model, Xq)


@pytest.mark.parametrize("trend", ["linear", "quadratic"])
@pytest.mark.parametrize("d", [1, 3, 31])
def test_trends_and_trials(trend, d):
    model = gk.GEKPLS(*data(14, d, trials=(2,)), trend=trend, kernel="matern52").fit()
    assert_same(model, uniform(6, d, seed=1))
    assert_same(model, uniform(6, d, seed=1).view(2, 3, d))


def test_logarithms_axes_warps_and_discrepancies():
    models = [gk.load(path) for path in (Path(__file__).parents[1] / "saved/format2").glob("*.gk")]
    models.append(gk.fit(*with_gradient(lambda x: (3 * x.sum(-1)).sin(), uniform(20, 3))))
    models.append(gk.fit(*with_gradient(lambda x: (6 * x[:, 0] + x[:, 1]).exp(), uniform(20, 2))))
    fits = [current(model).fit for model in models]
    assert any(fit.input_transform.bends for fit in fits) and any(
        fit.scaling.rotates.any() for fit in fits
    )
    assert any(fit.discrepancy.terms() for fit in fits)
    assert any(fit.scaling.warp is not None and Warp(fit.scaling.warp).bends.any() for fit in fits)
    for model in models:
        assert_same(model, current(model).runs.X[0] * 1.01)


def test_it_is_frozen_and_differentiable():
    model, Xq = gk.GEKPLS(*data()).fit(), uniform(4, 3, seed=1).requires_grad_()
    module, expected = model.as_module(), model.predict_gradient(Xq).detach()
    model.covar_module.base_kernel.raw_theta.data += 1
    assert not list(module.parameters())
    torch.testing.assert_close(torch.autograd.grad(module(Xq).sum(), Xq)[0], expected)
    with pytest.raises(ValueError, match="1 columns, but the model has 3"):
        module(Xq[:, :1])


@pytest.mark.parametrize("kernel", ["gaussian", "matern52"])
@pytest.mark.parametrize("name", ["kriging", "direct"])
def test_very_long_length_scales_leave_the_mean_smooth(name, kernel):
    model = MODELS[name](*data(12), kernel=kernel)
    model.covar_module.base_kernel.theta = 3e-4
    x, expansion = uniform(1, 9, 3, seed=1) - 0.5, current(model).solver.mean.expansion
    plain = replace(expansion, is_flat=False)
    assert expansion.is_flat
    close(expansion.values(x), plain.values(x), 1e-3)
    line = 0.1 + 1e-9 * torch.arange(50, dtype=x.dtype)[None, :, None].expand(-1, -1, 3)
    steady, noisy = (one.values(line).diff(n=2).std() for one in (expansion, plain))
    assert steady < 0.1 * noisy
