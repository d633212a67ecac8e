"""The function's uncertainty, and the noise of a new run."""

import pytest
import torch

import torch_gekpls as gk
from tests.helpers import DISTINCT, FITTED, close, data, uniform, wavy, with_gradient
from torch_gekpls.botorch import as_botorch

Xq = uniform(500, 3, seed=99)


def normal(*shape, seed):
    return torch.special.ndtri(uniform(*shape, seed=seed))


def coverage(model, actual, noise=False):
    margin = 1.96 * model.predict_variance(Xq, noise=noise).sqrt()
    return ((model.predict(Xq) - actual).abs() < margin).double().mean()


@pytest.mark.parametrize("name", DISTINCT)
def test_every_interface_adds_the_same_noise_once(name):
    X, y, dy = (torch.cat([array, array[:4]]) for array in data(20))
    with pytest.warns(UserWarning) if name != "inducing" else torch.no_grad():
        model = FITTED[name](X, y + 0.1 * normal(24, seed=1), dy)
    x = Xq[:5]
    noisy = model.predict_variance(x, noise=True)
    assert (noisy > model.predict_variance(x)).all()
    close(model.likelihood(model(x)).variance, noisy)
    close(as_botorch(model).posterior(x, observation_noise=True).variance[:, 0], noisy)
    added = model.leave_one_out(noise=True).variance - model.leave_one_out().variance
    assert (added[added.isfinite()] > 0).all()
    with pytest.raises(ValueError, match="noise must be True or False"):
        model.predict_variance(x, noise=0.1)


@pytest.mark.parametrize("gradients", [False, True])
def test_intervals_cover_the_function_and_a_new_run(gradients):
    X, y, dy = data(70, trials=(4,))
    dy = dy + 0.3 * normal(4, 70, 3, seed=2) if gradients else None
    model = gk.fit(X, y + 0.2 * normal(4, 70, seed=1), dy, network=False)
    assert 0.88 < coverage(model, wavy(Xq)) < 0.99
    assert 0.88 < coverage(model, wavy(Xq) + 0.2 * normal(4, 500, seed=3), noise=True) < 0.99
    assert model.noise.sqrt().mean().item() == pytest.approx(0.2, rel=0.2)
    error = (model.predict(Xq) - wavy(Xq)).square().mean()
    assert 0.5 < (model.predict_variance(Xq).mean() / error).sqrt() < 2


@pytest.mark.filterwarnings("ignore:the model", "ignore:the fit collapsed")
@pytest.mark.parametrize("gradients", [False, True])
def test_five_runs_give_wide_intervals(gradients):
    X, y, dy = data(5, trials=(24,))
    assert coverage(gk.fit(X, y, dy if gradients else None), wavy(Xq)) > 0.8


def test_noise_passes_through_the_warp():
    def growth(x):
        return (2 * wavy(x)).exp()

    X, y, dy = with_gradient(growth, uniform(80, 3))
    factor = (0.1 * normal(80, seed=1)).exp()
    model = gk.fit(X, y * factor, dy * factor[:, None], network=False)
    x = Xq[growth(Xq).argsort()[[100, 250, 490]]]
    added = (model.predict_variance(x, noise=True) - model.predict_variance(x)).sqrt()
    assert (added / (0.1 * growth(x))).log().abs().max() < 0.5
