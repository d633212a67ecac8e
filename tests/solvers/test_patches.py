from dataclasses import replace

import dask.array as da
import pytest
import torch
from distributed import get_task_stream

import torch_gekpls as gk
from tests.helpers import close, data, two_outputs, uniform, with_gradient, without_networks
from torch_gekpls.data.checking import check_runs
from torch_gekpls.fitting.many_runs import correcting, patch_fits
from torch_gekpls.fitting.many_runs.subset import exact_first
from torch_gekpls.models.surrogate import current
from torch_gekpls.problems import nrmse
from torch_gekpls.solvers import dense
from torch_gekpls.solvers.backends import choose_backend
from torch_gekpls.solvers.matrix_free import backend as matrix_free
from torch_gekpls.solvers.patches import solver as patches
from torch_gekpls.solvers.patches import sweeps
from torch_gekpls.solvers.patches.nearby_variance import faded_neighbours
from torch_gekpls.solvers.patches.tiling import tile
from torch_gekpls.solvers.process import PosteriorMean
from torch_gekpls.solvers.protocols import Size


@pytest.fixture(autouse=True)
def small_sizes(monkeypatch):
    """And no network, which would hide what the corrections do."""
    without_networks(monkeypatch)
    monkeypatch.setattr(dense, "_MOST_ROWS", 200)
    monkeypatch.setattr(dense, "_MOST_ROWS_WITH_FEW_INPUTS", 200)
    monkeypatch.setattr(patches, "_PATCH_ROWS", 160)
    monkeypatch.setattr(matrix_free, "_MOST_RUNS", 60)
    monkeypatch.setattr(sweeps, "_RUNS_WITH_GRADIENTS", 40)
    monkeypatch.setattr(sweeps, "_RUNS_WITHOUT", 150)
    monkeypatch.setattr(correcting, "_OVERALL_POINTS", 100)
    monkeypatch.setattr("torch_gekpls.fitting.many_runs.inducing_search._SCREENING_POINTS", 100)


def rippled(x):
    return (7 * x[..., 0] * x[..., 1]).sin() + 1 / (1 + 9 * (x - 0.4).square().sum(-1))


@pytest.mark.parametrize(("gradients", "edge"), [(True, 50), (False, 200)])
def test_the_error_falls_across_the_change_of_solver_and_beyond(gradients, edge):
    (X, y, dy), Xq = with_gradient(rippled, uniform(20 * edge, 3)), uniform(1000, 3, seed=1)
    sizes = [edge, edge + edge // 5, 4 * edge, 20 * edge]
    models = [gk.fit(X[:n], y[:n], dy[:n] if gradients else None) for n in sizes]
    assert [model.solver for model in models] == ["dense", *["patches"] * 3]
    errors = [nrmse(model.predict(Xq), rippled(Xq)) for model in models]
    assert errors[1] < 1.1 * errors[0]
    assert errors[2] < 0.4 * errors[1]
    assert errors[3] < 0.4 * errors[2]
    inside = (models[3].predict(Xq) - rippled(Xq)).abs() < 1.96 * models[3].predict_variance(
        Xq
    ).sqrt()
    assert 0.88 < inside.double().mean() < 0.995


@pytest.mark.parametrize("d", [2, 40])
def test_the_earliest_runs_are_exact_unless_they_are_unlike_the_rest(d):
    X, y, _ = data(900, d)

    def keeps_earliest(rows):
        order = exact_first(check_runs(X[rows], y[rows]), 600, 0)
        assert len(order.unique()) == 900
        return bool(order[:600].max() < 600)

    assert keeps_earliest(torch.arange(900))
    for key in (X[:, 1], y, (X[:, 0] - 0.5).abs()):
        assert not keeps_earliest(key.argsort())


def test_noise_is_averaged_over_all_the_runs():
    (X, y, _), Xq = data(3000), data(500, seed=1)
    y = y + 0.3 * (uniform(3000, seed=2) - 0.5)
    few, many = (nrmse(gk.fit(X[:n], y[:n]).predict(Xq[0]), Xq[1]) for n in (200, 3000))
    assert many < 0.5 * few


def test_noise_that_hides_the_gain_does_not_stop_the_averaging():
    (X, y, dy), (Xq, yq, _) = data(3000, 2), data(500, 2, seed=1)
    y, dy = y + uniform(3000, seed=2) - 0.5, dy + 3 * (uniform(3000, 2, seed=3) - 0.5)
    few, many = (nrmse(gk.fit(X[:n], y[:n], dy[:n]).predict(Xq), yq) for n in (66, 3000))
    assert many < 0.5 * few


def test_the_mean_is_smooth_and_its_forms_agree():
    model = gk.fit(*two_outputs(300))
    line = torch.linspace(-0.3, 1.3, 801, dtype=torch.float64)[:, None].expand(-1, 3)
    for output in range(2):
        slopes = with_gradient(lambda x, k=output: model.predict(x)[:, k], line)[2]
        close(model.predict_gradient(line)[:, output], slopes, 1e-7)
    values, along = model.predict(line), model.predict_gradient(line).sum(-1)
    close(values.diff(dim=0) / 0.002, (along[1:] + along[:-1]) / 2, 1e-3)
    close(model.as_module()(line), values)
    close(model.predict(line[400]), values[400:401])
    variance = model.predict_variance(line)
    assert (variance.diff(dim=0).abs() < 0.05 * variance.amax(0)).all()
    assert (variance[0] > 30 * variance[300:500].mean(0)).all()


def test_patches_of_many_inputs_are_iterated(monkeypatch):
    monkeypatch.setattr(patches, "_ITERATED_RUNS", 150)
    monkeypatch.setattr(correcting, "spans_few_directions", lambda *_: True)
    (X, y, dy), (Xq, yq, _) = data(500, 6), data(300, 6, seed=1)
    few, many = (nrmse(gk.fit(X[:n], y[:n], dy[:n]).predict(Xq), yq) for n in (28, 500))
    assert many < 0.3 * few


def crowded(x):
    return (3 * x + x.roll(1, -1)).logsumexp(-1)


def is_swept(model):
    return current(model).solver.corrections.is_swept


def covered(model, X, y):
    return ((model.predict(X) - y).square() < 3.84 * model.predict_variance(X)).double().mean()


@pytest.mark.parametrize(("gradients", "edge"), [(True, 60), (False, 200)])
def test_in_many_inputs_the_error_keeps_falling_and_the_intervals_hold(gradients, edge):
    (X, y, dy), Xq = with_gradient(crowded, uniform(25 * edge, 24)), uniform(500, 24, seed=1)
    sizes = [edge, edge + edge // 5, 8 * edge, 25 * edge]
    models = [gk.fit(X[:n], y[:n], dy[:n] if gradients else None) for n in sizes]
    assert all(map(is_swept, models[1:]))
    errors = [nrmse(model.predict(Xq), crowded(Xq)) for model in models]
    assert errors[1] < 1.1 * errors[0]
    assert errors[2] < 0.85 * errors[1]
    assert errors[3] < 0.85 * errors[2]
    for model, n in zip(models[1:], sizes[1:], strict=True):
        assert 0.85 < covered(model, Xq, crowded(Xq)) < 0.999
        assert covered(model, X[:edge], y[:edge]) > 0.85
        assert covered(model, X[edge:n][:100], y[edge:n][:100]) > 0.85


@pytest.mark.parametrize("gradients", [False, True])
def test_a_sweep_is_the_weighted_mean_of_kaczmarz_iterates(gradients, monkeypatch):
    monkeypatch.setattr(sweeps, "_ACCURACY", matrix_free.PRECISE)
    X, y, dy = data(24, trials=(2,))
    state = current(gk.DirectGEK(X, y, dy, kernel="matern52", trend="constant"))
    left = state.observations if gradients else state.observations.values()
    process, x = state.solver.process, uniform(2, 9, 3) - 0.5
    means, iterates = [], []
    for start in range(0, 24, 6):
        block = left.sliced(slice(start, start + 6))
        targets = block.targets - sum(mean.at_rows(block.sites) for mean in means)
        means.append(dense.DenseSolver.solve(replace(block, targets=targets), process).mean)
        iterates.append(sum(mean.values(x) for mean in means))
    weights, constants = sweeps.sweep((left, process, 6))
    found = [
        PosteriorMean.of(process, mean.expansion.sites, weights[:, k], constants[:, k]).values(x)
        for k, mean in enumerate(means)
    ]
    close(sum(found) / 4, sum((2 * k + 1) * one for k, one in enumerate(iterates)) / 16, 1e-6)


@pytest.mark.parametrize(("n", "held"), [(7, 0), (40, 0), (41, 0), (130, 10), (200, 95)])
def test_blocks_take_every_run_and_the_held_ones_last(n, held):
    rows, before = sweeps.blocks(torch.arange(n), held, 2)
    assert len(rows.unique()) == n
    assert (rows.sort().values.diff() > 0).all()
    assert rows[:before].max() == n - held - 1


def test_a_swept_model_of_two_outputs_is_whole(tmp_path, client, monkeypatch):
    monkeypatch.setattr(patch_fits, "MOST_SWEPT_RUNS", 250)
    X, y, dy = with_gradient(crowded, uniform(503, 14))
    _, other, slope = with_gradient(lambda x: (2 * x).cos().sum(-1).square(), X)
    y, dy = torch.stack([y, other], -1), torch.stack([dy, slope], -2)
    dy[::7, :, 3] = torch.nan
    model, new, Xq = gk.fit(X[3:], y[3:], dy[3:]), X[:3], uniform(9, 14, seed=1)
    assert is_swept(model)
    close(gk.fit(X[3:], y[3:], dy[3:], client=client).predict(Xq), model.predict(Xq), 1e-6)
    close(model.as_module()(Xq), model.predict(Xq))
    slopes = with_gradient(lambda x: model.predict(x)[:, 0], Xq)[2]
    close(model.predict_gradient(Xq)[:, 0], slopes, 1e-7)
    solver = current(model).solver
    x = torch.cat([solver.observations.sites.points[:, :4], uniform(2, 4, 14) - 0.5], 1)
    covariance = solver.covariance(x[:, None])[:, 0]
    close(covariance.diagonal(0, 1, 2), solver.variance(x), 1e-6)
    assert torch.linalg.eigvalsh(covariance).min() > 0
    grown = model.condition_on_observations(new, y[:3], dy[:3])
    assert ((grown.predict(new) - y[:3]).abs() < 0.05 * model.predict_variance(new).sqrt()).all()
    assert (grown.predict_variance(new) < 0.01 * model.predict_variance(new)).all()
    grown.save(tmp_path / "swept.gk")
    close(gk.load(tmp_path / "swept.gk").predict_variance(Xq), grown.predict_variance(Xq), 1e-4)


def test_wild_values_are_set_aside_and_a_narrow_peak_is_not():
    def peaked(x):
        return rippled(x) + 3 * (-(x - 0.7).square().sum(-1) / 0.03**2).exp()

    X, y, dy = with_gradient(peaked, uniform(2500, 2))
    wrong = (X[:, 0] < 0.5).nonzero()[:3, 0]
    y[wrong] += 3
    model, Xq = gk.fit(X, y, dy), uniform(2000, 2, seed=1)
    assert model.wild_gradients == 3
    assert nrmse(model.predict(Xq), peaked(Xq)) < 0.02


def test_workers_solve_the_patches_and_give_the_same_model(client):
    arrays, Xq = data(600), uniform(20, 3, seed=1)
    local = gk.fit(*arrays)
    with get_task_stream(client) as stream:
        model = gk.fit(
            *(da.from_array(array.numpy(), chunks=170) for array in arrays), client=client
        )
    assert sum(task["key"][:6] == "gekpls" for task in stream.data) > 10
    close(model.predict(Xq), local.predict(Xq), 1e-6)
    assert "n=600, d=3, solver=patches, exact_runs=50, patches=30" in repr(model)


def test_runs_that_outgrow_the_memory_go_to_inducing_points():
    assert choose_backend(Size(1, 10**6, 10, 11), 12.0, exact=False).name == "patches"
    assert choose_backend(Size(1, 10**8, 10, 11), 12.0, exact=False).name == "inducing"
    with pytest.raises(ValueError, match="solver='inducing'"):
        gk.fit(*data(3000), memory_limit_gb=0.001, solver="patches")


def test_a_mean_without_some_runs_is_that_of_the_others():
    state, x = (
        current(gk.DirectGEK(*data(20, trials=(2,)), trend="linear", kernel="matern52")),
        uniform(2, 9, 3) - 0.5,
    )
    held = torch.zeros(2, 4, 20, dtype=torch.bool)
    held[0, :, 18:] = True
    found = state.solver.mean_without(held.flatten(1)).values(x)
    others = dense.DenseSolver.solve(state.observations.sliced(slice(18)), state.solver.process)
    close(found[0], others.mean.values(x)[0], 1e-7)
    close(found[1], state.solver.mean.values(x)[1], 1e-7)


def test_every_run_is_in_a_patch_even_in_a_cluster():
    points = torch.cat(
        [uniform(1, 200, 4), 0.5 + 1e-6 * uniform(1, 300, 4), 0 * uniform(1, 90, 4)], 1
    )
    cells, members = tile(points, torch.ones(1, 4, dtype=points.dtype), 40, 30)
    assert len(members.unique()) == 590
    assert (members.diff() > 0).all()
    close(cells.windows(10 * points - 3).sum(-1), torch.ones(1, 590))


def test_a_neighbour_counts_for_nothing_where_it_is_swapped():
    points = torch.tensor([4.0, 1.0, 4.0 + 1e-5, 9.0, 2.0]).double().sqrt().view(1, 5, 1)
    found = faded_neighbours(0 * points[:, :1], points, points[:, 0], points[..., 0] > 0, 3)
    near, weights = (part[0, 0] for part in found)
    assert near.tolist() == [1, 4, 0]
    assert weights[0] == 1
    assert weights[2] < 1e-9
