import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torch_gekpls as gk
from tests.helpers import (
    DISTINCT,
    FITTED,
    MODELS,
    VALUE_MODELS,
    close,
    data,
    uniform,
    wavy,
    with_gradient,
)
from torch_gekpls.problems import nrmse
from torch_gekpls.solvers.linalg import add_diagonal, least_nugget_cholesky

EXACT = [name for name in FITTED if name not in ("patches", "inducing")]
Xq = 0.1 + 0.8 * uniform(40, 3, seed=9)


def caught(function):
    with warnings.catch_warnings(record=True) as messages:
        warnings.simplefilter("always")
        return function(), [str(message.message) for message in messages]


@pytest.mark.parametrize("name", [*MODELS, "matrix-free"])
def test_exact_duplicates_are_merged_silently(name):
    arrays = data()
    repeated = [torch.cat([array, array[:4], array[:1]]) for array in arrays]
    repeated[2][0, 1] = torch.nan  # which its repeat supplies
    model, messages = caught(lambda: FITTED[name](*repeated))
    assert messages == []
    close(model.predict(Xq), FITTED[name](*arrays).predict(Xq), 1e-4)


@pytest.mark.parametrize("name", EXACT)
def test_contradicting_duplicates_are_noise_with_one_warning(name):
    X, y, dy = (torch.cat([array, array[:3]]) for array in data(30))
    y[:3] += 0.01
    y[30:] -= 0.01
    model, messages = caught(lambda: FITTED[name](X, y, dy))
    assert len(messages) == 1
    assert "duplicate rows (0, 1, 2, 30, 31, 32) whose y differs" in messages[0]
    close(model.predict(X[:3]), wavy(X[:3]), 0.02)
    assert model.noise > 0


@pytest.mark.parametrize("name", [*DISTINCT, "gekpls", "auto-values"])
@pytest.mark.parametrize(
    "kind", ["repeats", "near duplicates", "grid", "constant input", "some gradients"]
)
def test_awkward_designs_are_fitted(name, kind):
    X, queries = uniform(40, 3), Xq.clone()
    if kind == "grid":
        X = torch.cartesian_prod(*[torch.linspace(0, 1, 4, dtype=torch.float64)] * 3)
    elif kind == "constant input":
        X[:, 1] = queries[:, 1] = 0.7
    elif kind != "some gradients":
        X = torch.cat([X, X[:5] + 1e-10 * (kind != "repeats")])
    X, y, dy = with_gradient(wavy, X)
    if kind == "some gradients":
        dy[::2] = dy[:, 2] = torch.nan
    assert nrmse(FITTED[name](X, y, dy).predict(queries), wavy(queries)) < 0.2


@pytest.mark.parametrize("name", FITTED)
@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.filterwarnings("ignore:the fit collapsed")
def test_one_or_two_points(name, n):
    X, y, dy = data(n)
    model = FITTED[name](X, y, dy)
    close(model.predict(X), y, 0.1 if name == "inducing" else 1e-5)
    assert (model.predict(Xq).sum() + model.predict_variance(Xq).sum()).isfinite()
    if name in ("direct", "auto"):
        close(model.predict_gradient(X), dy, 1e-4)


@pytest.mark.parametrize("name", FITTED)
@pytest.mark.parametrize("level", [0.0, 0.1, 1e12])
def test_a_constant_output_with_zero_gradients(name, level):
    X = uniform(12, 3)
    model = FITTED[name](X, torch.full_like(X[:, 0], level), torch.zeros_like(X))
    close(model.predict(Xq), torch.full_like(Xq[:, 0], level), 1e-12)
    assert model.predict_variance(Xq).max() < 1e-20 * max(level**2, 1)


@pytest.mark.parametrize("name", [name for name in FITTED if name not in VALUE_MODELS])
def test_gradients_that_are_all_unknown_leave_a_model_of_values(name):
    X, y, dy = data(40)
    predicted = FITTED[name](X, y, dy * torch.nan).predict(Xq)
    if name in ("gekpls", "taylor"):
        close(predicted, gk.KPLS(X, y, n_components=1).fit().predict(Xq), 1e-3)
    else:
        assert nrmse(predicted, wavy(Xq)) < 0.25


@pytest.mark.parametrize("name", ["kriging", "gekpls", "auto-values"])
def test_eight_hundred_points_in_two_dimensions(name):
    model, messages = caught(lambda: FITTED[name](*data(800, 2)))
    assert messages == []
    close(model.predict(Xq[:, :2]), wavy(Xq[:, :2]), 1e-5)


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("seed", range(2))
def test_order_of_rows_and_inputs_and_units_do_not_matter(name, seed):
    """The inputs have both signs, since a power that `gk.fit` may take depends on the origin."""
    X, y, dy = data(16, seed=seed)
    X, Xq = X - 0.5, 0.8 * uniform(40, 3, seed=9) - 0.4
    model = FITTED[name](X, y, dy)
    mean, variance = model.predict(Xq), model.predict_variance(Xq)
    assert (variance > 0).all()
    rows, inputs = uniform(16, seed=seed).argsort(), [2, 0, 1]
    close(FITTED[name](X[rows], y[rows], dy[rows]).predict(Xq), mean, 1e-4)
    close(FITTED[name](X[:, inputs], y, dy[:, inputs]).predict(Xq[:, inputs]), mean, 1e-4)
    widths, unit = torch.tensor([1e3, 1e6, 1e4], dtype=torch.float64), (1e-12, 1e12)[seed]
    moved = FITTED[name](X * widths + 1e9, (y + 100) * unit, dy * unit / widths)
    close(moved.predict(Xq * widths + 1e9) / unit - 100, mean, 1e-4)
    close(moved(Xq * widths + 1e9).variance / unit**2, variance, 0.02)


@pytest.mark.parametrize("name", ["gekpls", "auto"])
def test_any_kind_of_array_gives_the_same_and_is_left_alone(name):
    X, y, dy = with_gradient(lambda x: x.prod(-1) + x[:, 0] ** 2, (9 * uniform(12, 3)).round())
    expected = FITTED[name](X, y, dy).predict(Xq)

    def read_only(array):
        view = array.numpy().copy()[::-1].copy()[::-1]
        view.flags.writeable = False
        return view

    def strided(array):
        return torch.stack([array, array], -1)[..., 0].requires_grad_()

    def frame(array):
        return pd.DataFrame(array.numpy()) if array.ndim == 2 else pd.Series(array.numpy())

    for convert in (
        torch.Tensor.float,
        torch.Tensor.long,
        torch.Tensor.tolist,
        read_only,
        strided,
        frame,
        torch.clone,
    ):
        arrays = [convert(array) for array in (X, y, dy)]
        model = FITTED[name](*arrays)
        assert model.predict(Xq.float()).dtype == torch.float64
        close(model.predict(Xq), expected, 1e-12)
    assert all(map(torch.equal, arrays, (X, y, dy)))
    for array in arrays:
        array.zero_()
    close(copy.deepcopy(model).predict(Xq), expected, 1e-12)


def test_data_frames_go_by_column_name():
    X, y, _ = data()
    frame = pd.DataFrame(X.numpy(), columns=["a", "b", "c"])
    model = gk.Kriging(frame, y).fit()
    close(model.predict(frame[["c", "a", "b"]]), y, 1e-6)
    with pytest.raises(ValueError, match="lacks the column 'b'"):
        model.predict(frame.rename(columns={"b": "z"}))


def spoiled(array, value):
    array = array.clone()
    array[4] = value
    return array


X, y, dy = data()
BAD = [
    ({"X": spoiled(X, torch.nan)}, "X has NaN in row 4"),
    ({"X": spoiled(X, torch.inf)}, "X has inf in row 4"),
    ({"X": X[:0]}, "X .* is empty"),
    ({"X": [["a"]]}, "X must be"),
    ({"X": X * 1j}, "X is complex"),
    ({"y": spoiled(y, -torch.inf)}, "y has -inf in row 4"),
    ({"y": np.ma.masked_greater(y.numpy(), 1)}, "y has NaN in row"),
    ({"y": y[1:]}, r"y has shape \(14,\)"),
    ({"y": y.to("meta")}, "y is on device meta"),
    ({"dy": spoiled(dy, torch.inf)}, "dy has inf in row 4"),
    ({"dy": dy.T}, "dy .* looks transposed"),
    ({"dy": dy[1:]}, r"dy has shape \(14, 3\)"),
    ({"bounds": [[0, 1]] * 3}, "bounds .*SMT"),
    ({"bounds": [[0, 1, 0], [1, 0, 1]]}, "bounds is reversed .* input 1"),
    ({"X": X[:, :2], "dy": dy[:, :2], "bounds": [[-5, 10], [0, 15]]}, "bounds .*transposed"),
    ({"memory_limit_gb": -1}, "memory_limit_gb must"),
]


@pytest.mark.parametrize("name", ["direct", "gekpls", "auto"])
@pytest.mark.parametrize(("change", "message"), BAD)
def test_bad_arrays_are_named(name, change, message):
    arguments = {"X": X, "y": y, "dy": dy} | change
    with pytest.raises(ValueError, match=message):
        {"direct": gk.DirectGEK, "gekpls": gk.GEKPLS, "auto": gk.fit}[name](**arguments)


@pytest.mark.parametrize(
    "option",
    [
        {"n_components": 0},
        {"n_components": 4},
        {"extra_points": -1},
        {"extra_points": 1.5},
        {"step": 0},
        {"step": np.nan},
        {"threshold": 2},
        {"kernel": "rbf"},
        {"trend": None},
        {"noise": -1},
        {"noise": "auto"},
        {"gradient_noise": [1, 2]},
    ],
)
def test_options_out_of_range_are_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} "):
        gk.GEKPLS(X, y, dy, **option)


def test_bad_queries_and_impossible_trends_are_named():
    model = gk.Kriging(X, y)
    with pytest.raises(ValueError, match="2 columns, but the model has 3"):
        model.predict(X[:, :2])
    with pytest.raises(ValueError, match="Xq has NaN in row 4"):
        model.predict_variance(spoiled(X, torch.nan))
    with pytest.raises(ValueError, match=r"7 terms .* only 5 observations"):
        gk.Kriging(X[:5], y[:5], trend="quadratic")


def test_the_nugget_grows_only_where_and_as_far_as_needed():
    matrices = torch.ones(2, 2, 2, dtype=torch.float64)
    matrices[1, 1, 1] -= 1e-8
    start = torch.full((2,), 1e-13, dtype=torch.float64)
    nugget = least_nugget_cholesky(
        lambda nugget: add_diagonal(matrices.clone(), nugget[:, None]), start
    )[1]
    assert nugget.tolist() == pytest.approx([1e-13, 1e-8], rel=1e-6, abs=0)


def test_a_nugget_that_matters_is_warned_of_once():
    close_runs = torch.cat([X, X[:1] + 1e-13])
    model = gk.Kriging(close_runs, torch.cat([y, y[:1] + 1]))
    messages = caught(lambda: model.fit().fit())[1]
    assert sum("a nugget of" in message for message in messages) == 1


def test_a_collapse_to_a_constant_warns():
    with pytest.warns(UserWarning, match="collapsed to a constant"):
        gk.KPLS(torch.linspace(0, 1, 20), torch.arange(20) % 2).fit()


@pytest.mark.parametrize("name", MODELS)
def test_a_job_too_large_is_refused_before_it_starts(name):
    big = uniform(300_000, 2)
    with pytest.raises(ValueError, match=r"needs about .* GB .*Use gk\.fit.*memory_limit_gb"):
        MODELS[name](big, big[:, 0], big)
    with pytest.raises(ValueError, match="over the limit of 1e-06 GB"):
        MODELS[name](X, y, None if name in VALUE_MODELS else dy, memory_limit_gb=1e-6)
