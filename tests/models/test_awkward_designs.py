"""Inputs that span decades, clusters, overshooting warps and failed runs in `gk.fit`."""

import math

import pandas as pd
import pytest
import torch
from scipy.optimize import minimize, rosen, rosen_der

import torch_gekpls as gk
from tests.helpers import close, data, uniform, wavy, with_gradient
from torch_gekpls.data.checking import check_runs
from torch_gekpls.data.outliers import absurd_values
from torch_gekpls.fitting.automatic.thinning import farthest_first
from torch_gekpls.plots import plot_slice
from torch_gekpls.problems import nrmse

Uq = uniform(300, 3, seed=1)


def decades(U, sign=1):
    return torch.cat([U[:, :1], sign * 10 ** (6 * U[:, 1:2] - 9), U[:, 2:]], 1)


@pytest.mark.parametrize(
    ("sign", "gradients", "options"),
    [(1, False, {}), (-1, True, {}), (1, True, {"inducing_points": 90})],
)
def test_an_input_that_spans_decades_gets_a_logarithm(sign, gradients, options, tmp_path):
    U, y, dU = data(30)
    X, dX = decades(U, sign), dU.clone()
    dX[:, 1] /= X[:, 1] * 6 * math.log(10)
    model = gk.fit(X, y, dX if gradients else None, **options)
    by_hand = gk.fit(U, y, dU if gradients else None, **options)
    assert "log_inputs=[1]" in repr(model)
    x = decades(Uq, sign)
    close(model.predict(x), by_hand.predict(Uq), 1e-3)
    close(model.importance(), by_hand.importance(), 1e-2)
    close(model.predict_gradient(x) * x, with_gradient(model.predict, x)[2] * x, 1e-6)
    beyond = X.new_tensor([[0.5, 0.0, 0.5], [0.5, -sign, 0.5]])
    _, mean, slope = with_gradient(model.predict, beyond)
    assert (mean.sum() + slope.sum() + model.predict_variance(beyond).sum()).isfinite()
    model.save(tmp_path / "model")
    assert torch.equal(gk.load(tmp_path / "model").predict(x), model.predict(x))
    position = plot_slice(model, 1).axes[0].lines[0].get_xdata()
    assert sorted(position[[0, -1]]) == pytest.approx(
        [end.item() for end in X[:, 1].aminmax()], rel=1e-6, abs=0
    )
    grown = model.condition_on_observations(x[:1], wavy(Uq[:1]))
    close(grown.predict(x[:1]), wavy(Uq[:1]), 0.02 if options else 1e-4)


def test_a_logarithm_that_predicts_worse_is_not_taken():
    X = decades(uniform(30, 3))
    assert "log_inputs" not in repr(
        gk.fit(*with_gradient(lambda x: wavy(x * x.new_tensor([1, 1e3, 1])), X))
    )


@pytest.mark.parametrize("d", [2, 5, 30])
def test_clusters_are_thinned_and_even_designs_are_not(d):
    design = uniform(6, 40, d)
    assert all(farthest_first(points[None]) is None for points in design)
    rows = farthest_first(torch.cat([design[:1], 0.5 + 1e-3 * uniform(1, 60, d, seed=1)], 1))
    assert (rows >= 40).sum() <= 1
    assert len(rows) >= 25


def test_an_optimisers_history_does_not_spoil_the_tuning():
    def runs(X):
        return X, torch.tensor(rosen(X.numpy().T)), torch.tensor(rosen_der(X.numpy().T).T.copy())

    design, (Xq, actual, _), path = (
        4 * uniform(25, 4) - 2,
        runs(4 * uniform(500, 4, seed=1) - 2),
        [],
    )
    minimize(lambda x: path.append(torch.tensor(x)) or rosen(x), [0, 1, -1, 0], jac=rosen_der)
    alone, history = gk.fit(*runs(design)), torch.stack(path).clamp(-2, 2)
    both = gk.fit(*runs(torch.cat([design, history])))
    refitted = both.condition_on_observations(*runs(history[-2:] + 1e-4)).fit()
    for model in (both, refitted):
        assert nrmse(model.predict(Xq), actual) < 2 * nrmse(alone.predict(Xq), actual)


def test_a_small_noise_that_only_a_cluster_shows_is_learned():
    X = torch.cat([uniform(15, 3), 0.5 + 1e-4 * uniform(40, 3, seed=2)])
    model = gk.fit(X, wavy(X) + 1e-2 * torch.special.ndtri(uniform(55, seed=3)))
    assert model.noise.sqrt().item() == pytest.approx(1e-2, rel=0.6)
    assert nrmse(model.predict(Uq), wavy(Uq)) < 2 * nrmse(
        gk.fit(X[:15], wavy(X[:15])).predict(Uq), wavy(Uq)
    )


def test_a_warp_does_not_overshoot_the_data_many_times_over():
    def kinked(x):
        v = (3 * x[..., 0]).sin() * (2 * x[..., 1]).cos() + x[..., 2] ** 2 * x[..., 0]
        return torch.where(v > 0, v, 50 * v)

    X, Xq = uniform(8, 50, 3), uniform(2000, 3, seed=9)
    assert gk.fit(X, kinked(X)).predict(Xq).min() > 3 * kinked(Xq).min()


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize(("code", "rows"), [(1e30, [4]), (99.0, [4]), (-9999.0, [4, 7, 8, 20])])
def test_a_failed_run_is_named_and_left_out(code, rows, gradients):
    X, y, dy = data(24)
    y[rows], dy[rows] = code, 0
    with pytest.warns(UserWarning, match=rf"absurd .* in row 4.*\({len(rows)} in all") as caught:
        model = gk.fit(X, y, dy if gradients else None)
    assert len(caught) == 1
    assert nrmse(model.predict(Uq), wavy(Uq)) < (0.01 if gradients else 0.3)


def test_a_failed_run_is_named_by_its_index_and_when_it_is_added():
    X, y, dy = data(16)
    with pytest.warns(UserWarning, match="1e.30 in row 16"):
        model = gk.fit(X, y, dy).condition_on_observations(Uq[0], 1e30).fit()
    assert nrmse(model.predict(Uq), wavy(Uq)) < 0.02
    y[2] = 1e300
    with pytest.warns(UserWarning, match="1e.300 in case 102"):
        gk.fit(X, pd.Series(y.numpy(), pd.RangeIndex(100, 116, name="case")), dy)


@pytest.mark.parametrize("spread", [1, 2, 3])
@pytest.mark.parametrize("n", [10, 40, 300])
def test_heavy_tails_and_jumps_are_not_absurd(n, spread):
    X = uniform(400, n, 1)
    tails = (spread * torch.special.ndtri(X[..., 0])).exp()
    assert absurd_values(check_runs(X, tails)).any(1).double().mean() < (0.05 if n == 10 else 0.01)
    if n > 10:
        assert not absurd_values(
            check_runs(X, X[..., 0] + 100.0**spread / 10 * (X[..., 0] > 0.65))
        ).any()


@pytest.mark.parametrize("d", [1, 4])
def test_a_model_without_skill_says_so(d):
    with pytest.warns(UserWarning, match="no better than a constant") as caught:
        gk.fit(uniform(40, d), torch.special.ndtri(uniform(40, seed=5)))
    assert len(caught) == 1


def test_a_logarithm_ends_near_the_least_run_where_the_bounds_reach_zero():
    X, box = 0.05 + uniform(25, 2), [[0, 0], [1.1, 1.1]]
    model = gk.fit(X, X[:, 0] / X[:, 1].sqrt(), None, box)
    assert "log_inputs=[0, 1]" in repr(model)
    assert torch.equal(model.lens.log_floors[0, 0], X.amin(0) / 2)
    assert model.predict([1.0, 0.0]) < 10
