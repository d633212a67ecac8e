"""Logarithms and powers beyond the runs."""

from functools import cache
from pathlib import Path

import pytest
import torch

import torch_gekpls as gk
from tests.helpers import close, uniform, with_gradient
from torch_gekpls.botorch import as_botorch
from torch_gekpls.data.scaling import Scaling
from torch_gekpls.data.warping import Warp
from torch_gekpls.design import latin_hypercube
from torch_gekpls.problems import nrmse
from torch_gekpls.state.extrapolation import levelled, with_reach

pytestmark = pytest.mark.filterwarnings("ignore")
FAR = 3 * uniform(400, 4, seed=1) - 1


def saturating(x):
    """Positive, and skewed towards zero, so that its warp grows on that side."""
    return (1 + 1.5 * x.sum(-1) - 2.2 + 0.5 * (5 * x[..., 0] * x[..., 1]).sin()).sigmoid()


@cache
def positive(sign=1):
    return gk.fit(*with_gradient(lambda x: sign * saturating(x), uniform(10, 4)))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_warped_output_keeps_its_sign_and_doubts_what_that_changes(sign):
    model = positive(sign)
    assert "warp=log" in repr(model)
    assert (sign * model.predict(FAR) > 0).all()
    misses = (model.predict(FAR) - sign * saturating(FAR)).abs()
    is_low = saturating(FAR) < 0.2
    assert is_low.any() and (misses < 4 * model.predict_variance(FAR).sqrt())[is_low].all()


def test_every_form_levels_off_alike(tmp_path):
    model, x = positive(), FAR[saturating(FAR).argsort()[:60:6]]
    model.save(tmp_path / "model")
    loaded = gk.load(tmp_path / "model")
    for form in (loaded.predict, model.as_module(), lambda x: as_botorch(model).posterior(x).mean):
        close(form(x).flatten(), model.predict(x))
    close(model.predict(x[0]), model.predict(x)[:1])
    close(model.predict_gradient(x), with_gradient(model.predict, x)[2])
    close(loaded.predict_variance(x), model.predict_variance(x), 1e-6)
    covariance = model(x).covariance_matrix
    close(covariance.diag(), model.predict_variance(x), 1e-6)
    assert torch.linalg.eigvalsh(covariance).min() > -1e-12 * covariance.max()

    step = 1e-6 * torch.eye(4, dtype=x.dtype)[0]
    difference = (model.predict_variance(x + step) - model.predict_variance(x - step)) / 2e-6
    close(with_gradient(model.predict_variance, x)[2][:, 0], difference, 1e-4)


def test_an_added_run_may_refute_the_sign():
    x = FAR[saturating(FAR).argmin(), None]
    grown = positive().condition_on_observations(x, x.new_tensor([-0.1]))
    assert grown.predict(x).item() == pytest.approx(-0.1, abs=1e-3)


def test_an_exact_fit_follows_its_curve_through_zero():
    def margin(x):
        return 9 - (x[..., 0] + x[..., 1]).exp()

    model, x = gk.fit(*with_gradient(margin, uniform(12, 2))), 1.2 + 0.2 * uniform(20, 2)
    assert (margin(x) < 0).all()
    close(model.predict(x), margin(x), 0.01)


def test_levelling_is_smooth_and_never_reaches_zero():
    values, knee = torch.linspace(-1e6, 3, 999).double()[None] ** 3, torch.tensor([[0.5]]).double()
    for sign in (1, -1):
        _, kept, slope = with_gradient(lambda x, s=sign: levelled(x, s * knee)[0], sign * values)
        assert (sign * kept > 0).all()
        close(levelled(sign * values, sign * knee)[1], slope)
    assert torch.equal(levelled(values, 0 * knee)[0], values)


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_a_logarithm_is_not_wrong_and_sure_below_the_least_run(seed):
    def volume(x):
        return x[..., 0] ** 2 * x[..., 1] * (x[..., 2] + 1.5)

    X = latin_hypercube(24, [[0.01, 0.01, 0.3], [1.0, 1.5, 18.0]], seed)
    x = latin_hypercube(1000, [[0.01, 0.01, 0.0], [1.0, 1.5, 18.0]], 99)
    model = gk.fit(*with_gradient(volume, X))
    misses = (model.predict(x) - volume(x)).abs()
    is_sure = misses > 6 * model.predict_variance(x).sqrt()
    assert not (is_sure & (misses > 0.01 * volume(x).std())).any()


def test_a_power_law_stays_exact_and_sure_beyond_its_runs():
    def law(x):
        return x[..., 0] ** 2 / x[..., 1]

    model, x = gk.fit(*with_gradient(law, 1 + uniform(10, 2))), 0.5 + 3 * uniform(99, 2, seed=1)
    assert nrmse(model.predict(x), law(x)) < 1e-4
    assert (model.predict_variance(x).sqrt() < 1e-2 * law(x)).all()


def test_a_warp_reaches_further_if_it_is_accurate_or_a_true_logarithm():
    y = (2 * uniform(1, 30)).exp()

    def reach(shift, error):
        values, zero = y + shift, 0 * y[:, :1]
        scaling = Scaling(zero, zero, values.mean(1, True), values.std(1, keepdim=True))
        tilt = (y.amax(1) / y.amin(1)).log()
        warp = Warp.tilted(scaling.values(values), tilt, 2 + 0 * tilt).parameters
        scaling = Scaling(zero, zero, scaling.shift, scaling.spread, warp=warp)
        errors = torch.full_like(y, error) / warp[:, :1]
        limit = with_reach(scaling, values, scaling.values(values), errors).warp[0, 2]
        return float((scaling.shift + scaling.spread * limit - shift) / y.max())

    assert 1 < reach(20, 0.1) < 1.3
    assert reach(0, 0.1) > 3 and reach(20, 1e-4) > 100


def test_a_model_of_an_earlier_format_adds_no_doubt():
    model = gk.load(Path(__file__).parents[1] / "saved/format5/powers.gk")
    assert not model.extrapolation.doubt.any() and not model.extrapolation.sign_margin.any()
    assert "kept no record" in model.explain()
