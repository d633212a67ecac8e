from dataclasses import replace

import dask.array as da
import pytest
import torch

import torch_gekpls as gk
from tests.helpers import KERNELS, close, data, uniform, wavy, without_networks
from torch_gekpls.data import sources
from torch_gekpls.data.observations import Sites
from torch_gekpls.kernels import cross
from torch_gekpls.kernels.profiles import MATERN
from torch_gekpls.kernels.terms import Term
from torch_gekpls.models.surrogate import current
from torch_gekpls.problems import nrmse
from torch_gekpls.solvers.inducing import normal_equations
from torch_gekpls.solvers.inducing.conditioned import ConditionedSolver
from torch_gekpls.solvers.inducing.solver import InducingSolver, weighted_sums


@pytest.mark.parametrize("kernel", KERNELS)
def test_collapsed_sums_equal_the_explicit_rows(kernel, device, monkeypatch):
    monkeypatch.setattr(cross, "_PANEL", 4)
    monkeypatch.setattr(normal_equations, "_CHUNK_RUNS", 7)
    X, y, dy = data(16, 31, trials=(2,), device=device)
    dy[0, 3] = dy[0, 5, 1] = dy[1, :, 2] = torch.nan
    model = gk.DirectGEK(
        X, y, dy, kernel=kernel, trend="quadratic", noise="learn", gradient_noise="learn"
    )
    observations, process = current(model).observations, current(model).solver.process
    points = uniform(2, 9, 31, seed=1, device=device) - 0.5
    sums = weighted_sums(observations, points, process)
    features = torch.cat(
        [
            process.correlation(observations.sites, Sites.of_values(points)),
            process.trend.basis(observations.sites),
        ],
        -1,
    )
    weighted = features / process.diagonal(observations, model.nugget).flatten(1)[..., None]
    close(sums.gram.tril(), (weighted.mT @ features).tril(), 1e-11)
    close(sums.moments, (observations.targets.flatten(1)[:, None] @ weighted)[:, 0], 1e-11)


@pytest.mark.parametrize("kernel", KERNELS)
def test_inducing_points_at_the_data_give_the_exact_model(kernel):
    X, y, _ = data(25)
    model = gk.Kriging(X, y, kernel=kernel, trend="linear", noise=1e-3)
    model.covar_module.base_kernel.theta = 3.0
    exact, observations, x = (
        current(model).solver,
        current(model).observations,
        uniform(1, 1, 9, 3, seed=1) - 0.5,
    )
    points = observations.sites.points
    solver = InducingSolver(
        observations, exact.process, points, weighted_sums(observations, points, exact.process)
    )
    close(solver.mean.values(x[0]), exact.mean.values(x[0]), 1e-6)
    close(solver.covariance(x), exact.covariance(x), 1e-5)


@pytest.fixture(autouse=True)
def small_tuning_sample(monkeypatch):
    """The exact model's choices are tested elsewhere, and are most of a small fit's time."""
    monkeypatch.setattr("torch_gekpls.fitting.many_runs.inducing.FEW_RUNS", 150)
    without_networks(monkeypatch)


def test_accuracy_and_coverage_survive_wild_gradients():
    (X, y, dy), Xq = data(1500, 4), uniform(1000, 4, seed=1)
    clean = gk.fit(X, y, dy, inducing_points=120)
    dy[::100] *= 37
    model = gk.fit(X, y, dy, inducing_points=120)
    error = model.predict(Xq) - wavy(Xq)
    assert nrmse(model.predict(Xq), wavy(Xq)) < 2 * nrmse(clean.predict(Xq), wavy(Xq)) < 0.02
    assert 0.88 < (error.abs() < 1.96 * model.predict_variance(Xq).sqrt()).double().mean() <= 0.99
    assert "wild_gradients=15" in repr(model)
    assert model.leave_one_out().error.isfinite().sum() == 150


def test_a_few_wild_values_are_set_aside():
    (X, y, dy), Xq = data(1500), uniform(500, 3, seed=1)
    y[::300] += 3
    model = gk.fit(X, y, dy, inducing_points=120)
    assert model.wild_gradients == 5
    assert nrmse(model.predict(Xq), wavy(Xq)) < 0.01


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("delta", [0.0, 0.3])
def test_added_runs_condition_the_covariance_as_a_normal_law_does(kernel, delta):
    X, y, dy = data(43)
    dy[41, 1] = torch.nan
    model = gk.DirectGEK(X, y, dy, kernel=kernel, trend="linear", noise=1e-3, gradient_noise=1e-3)
    model.covar_module.base_kernel.theta = 3.0
    runs, process = current(model).observations, current(model).solver.process
    if delta:
        unseen = Term(MATERN, 4 + 0 * X[:1], y.new_tensor([delta]))
        process = replace(process, terms=(*process.terms, unseen))
    old, new, x = runs.sliced(slice(40)), runs.sliced(slice(40, None)), uniform(1, 5, 3) - 0.5
    points = old.sites.points[:, :9]
    before = InducingSolver(old, process, points, weighted_sums(old, points, process))
    after, Z = ConditionedSolver(before, new, y.new_ones(1)), new.sites.points[0]

    # The derivatives' covariances are central differences of the values' own.
    steps = 1e-4 * torch.eye(3, dtype=X.dtype)[:, None]
    probes = torch.cat([Z, *(Z + steps), *(Z - steps), x[0]])[None]
    rows = torch.block_diag(torch.eye(3), torch.eye(9).repeat(1, 2), torch.eye(5)).double()
    rows[3:12, 3:21] *= torch.tensor([1.0, -1.0]).double().repeat_interleave(9) / 2e-4
    seen = new.sites.mask().flatten() & (torch.arange(12) < (3 if delta else 12))
    if delta:  # differences of the values would see δ, which the gradients do not
        new = replace(new, sites=replace(new.sites, seen=seen.view(1, 4, 3)))
        after = ConditionedSolver(
            before, replace(new, targets=new.targets * new.sites.seen), y.new_ones(1)
        )
    rows = torch.cat([rows[:12][seen], rows[12:]])
    covariance = rows @ before.covariance(probes[:, None])[0, 0] @ rows.T
    noise = process.row_noise(new).flatten()[seen].diag()
    gain = torch.linalg.solve(covariance[:-5, :-5] + noise, covariance[:-5, -5:]).T
    close(
        after.covariance(x[:, None])[0, 0], covariance[-5:, -5:] - gain @ covariance[:-5, -5:], 2e-3
    )


@pytest.mark.parametrize("seed", range(2))
def test_added_runs_are_met_and_spoil_nothing_elsewhere(seed):
    (X, y, dy), (Xq, yq, _) = data(204, seed=seed), data(500, seed=11)
    before = gk.fit(X[:200], y[:200], dy[:200], inducing_points=30)
    after = before.condition_on_observations(X[200:], y[200:], dy[200:])
    misses = [(model.predict(X[200:]) - y[200:]).norm() for model in (before, after)]
    assert misses[1] < 0.02 * misses[0]
    assert nrmse(after.predict(Xq), yq) < 1.02 * nrmse(before.predict(Xq), yq)


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(sources, "SAMPLE_RUNS", 300)
    monkeypatch.setattr(sources, "_MOST_RUNS_IN_A_TASK", 400)


def lazy(*arrays):
    return [da.from_array(array.numpy(), chunks=(170, -1)[: array.ndim]) for array in arrays]


def test_dask_gives_the_same_model(client, small_sample, tmp_path):
    arrays, Xq = data(1000), uniform(20, 3, seed=1)
    arrays[2][::200] *= 50
    local = gk.fit(*arrays, inducing_points=40)
    for given, workers in ((arrays, client), (lazy(*arrays), None), (lazy(*arrays), client)):
        model = gk.fit(*given, inducing_points=40, client=workers)
        close(model.predict(Xq), local.predict(Xq), 1e-5)
        close(model.predict_variance(Xq), local.predict_variance(Xq), 1e-2)
        assert model.wild_gradients == local.wild_gradients == 5
    assert len(current(model).runs.X[0]) == 300
    model.save(tmp_path / "model")
    loaded = gk.load(tmp_path / "model")
    assert torch.equal(loaded.predict(Xq), model.predict(Xq))
    assert "n=1000" in repr(loaded)
    with pytest.raises(ValueError, match="only a sample"):
        loaded.fit()


def test_a_bad_row_in_a_dask_array_is_named(small_sample):
    X, y, dy = data(1000)
    y[777] = torch.nan
    with pytest.raises(ValueError, match="y has NaN in row 777"):
        gk.fit(*lazy(X, y, dy), inducing_points=20)
