"""The network in the trend of `gk.fit`."""

import copy
from functools import cache

import pytest
import torch
from distributed import Client, get_task_stream
from torch.nn.functional import silu

import torch_gekpls as gk
from tests.helpers import close, data, uniform, with_gradient
from torch_gekpls.botorch import as_botorch
from torch_gekpls.cli import main
from torch_gekpls.fitting.automatic.network import training, weighing
from torch_gekpls.fitting.automatic.network.loss import Batch, loss_gradients
from torch_gekpls.kernels.network import folds
from torch_gekpls.models.surrogate import current
from torch_gekpls.problems import nrmse
from torch_gekpls.solvers import dense
from torch_gekpls.solvers.patches import solver as patches
from torch_gekpls.support.reporting import listening

Xq = uniform(600, 4, seed=1)
pytestmark = pytest.mark.filterwarnings("ignore:dy contradicts")


def shock(x):
    front = x[..., 0] + 0.6 * x[..., 1] + 0.3 * (3 * x[..., 2]).sin() - 1
    return (14 * front).tanh() * (1 + 0.3 * x[..., 3])


def runs(n, seed=0):
    return with_gradient(shock, uniform(n, 4, seed=seed))


def error(model):
    return nrmse(model.predict(Xq), shock(Xq))


def covered(model):
    squares = (model.predict(Xq) - shock(Xq)).square()
    return (squares < 3.84 * model.predict_variance(Xq, noise=True)).double().mean()


@cache
def fitted():
    return gk.fit(*runs(100), network=True)


@cache
def without_network():
    return gk.fit(*runs(100), network=False)


def shorten(monkeypatch, steps):
    monkeypatch.setattr(training, "STEPS", (steps, steps))
    monkeypatch.setattr(training, "MEMBERS", (4, 4))


@pytest.fixture
def briefly(monkeypatch):
    shorten(monkeypatch, 100)


def plain_values(layers, last, x):
    h = x
    for layer in layers:
        h = silu(h @ layer[:, :-1] + layer[:, -1:])
    return torch.cat([h + h * h / 8, x, torch.ones_like(x[..., :1])], -1) @ last


@pytest.mark.parametrize("sloped", [False, True])
def test_the_written_out_gradients_are_autograds(sloped):
    shapes = (2, 4, 5), (2, 6, 5), (2, 6, 5), (2, 9, 1)
    weights = [(2 * uniform(*shape, seed=i) - 1).requires_grad_() for i, shape in enumerate(shapes)]
    widths = (3, 1, 1, 1, 3 * sloped, 3 * sloped)
    batch = Batch(*(uniform(2, 7, width, seed=i) for i, width in enumerate(widths)))
    x = batch.points.clone().requires_grad_()
    values = plain_values(weights[:-1], weights[-1], x)
    loss = batch.on_values * ((values - batch.values).square() + 0.01).sqrt()
    if sloped:
        slopes = torch.autograd.grad(values.sum(), x, create_graph=True)[0]
        squares = (batch.units * (slopes - batch.gradients)).square().sum(-1, keepdim=True)
        loss = loss + batch.on_gradients * (squares + 0.01).sqrt()
    with torch.no_grad():
        found = loss_gradients(weights[:-1], weights[-1], batch)
    for ours, expected in zip(found, torch.autograd.grad(loss.sum(), weights), strict=True):
        close(ours, expected, 1e-12)


def test_it_learns_a_shock_and_its_intervals_cover():
    model, without = fitted(), without_network()
    assert error(model) < 0.5 * error(without)
    assert 0.88 < covered(model) < 0.995
    assert "network=0," in repr(without)
    assert f"network={model.network.weight.item():.3g}," in repr(model)


def test_the_mean_is_the_network_plus_a_process_of_what_it_leaves():
    model = fitted()
    state, (X, y, _) = current(model), runs(100)
    network, x = state.fit.network, state.fit.inputs(Xq[None, :9])
    layers = [network.first[0], *network.hidden[0].unbind(1)]
    given = network.weight * plain_values(layers, network.last[0], x.expand(8, -1, -1)).mean(0).T
    left = dense.DenseSolver.solve(state.observations, state.fit.process()).mean.values(x)
    close(model.predict(Xq[:9]), state.fit.scaling.user_values(given + left)[0], 1e-7)
    assert (model.predict(X) - y).abs().max() < 0.01


def test_derivatives_and_every_form_agree(tmp_path):
    model, x = fitted(), Xq[:7]
    close(model.predict_gradient(x), with_gradient(model.predict, x)[2])
    hessian = torch.autograd.functional.hessian(lambda x: model.predict(x)[0], x[0])
    steps = 1e-5 * torch.eye(4, dtype=x.dtype)
    differences = model.predict_gradient(x[0] + steps) - model.predict_gradient(x[0] - steps)
    close(hessian, differences / 2e-5, 1e-5)
    model.save(tmp_path / "model")
    blank = copy.deepcopy(without_network())
    blank.load_state_dict(model.state_dict())
    forms = gk.load(tmp_path / "model").predict, blank.predict, model.as_module()
    for form in (*forms, lambda x: as_botorch(model).posterior(x).mean[:, 0]):
        close(form(x), model.predict(x))
    close(gk.load(tmp_path / "model").predict_variance(x), model.predict_variance(x), 1e-6)


def test_left_out_runs_are_left_out_of_the_network_too():
    model = fitted()
    held = model.leave_one_out().error.abs().mean()
    unseen = (model.predict(Xq) - shock(Xq)).abs().mean()
    assert 0.7 * unseen < held < 4 * unseen


def test_added_runs_are_met_without_training(monkeypatch):
    model, (X, y, dy) = fitted(), runs(3, seed=5)
    monkeypatch.setattr(weighing, "trained", None)
    for grown in (added := model.condition_on_observations(X, y + 0.1, dy)), added.fit():
        assert torch.equal(grown.network.first, model.network.first)
        assert (grown.predict(X) - y - 0.1).abs().max() < 0.02


def test_a_seed_repeats_it_and_nothing_global_moves(briefly):
    before, arrays = torch.get_rng_state(), runs(60)
    first, other = (gk.fit(*arrays, network=True, seed=seed) for seed in (1, 2))
    with torch.device("meta"):
        again = gk.fit(*arrays, network=True, seed=1)
    assert first.network.weight > 0
    assert torch.equal(first.predict(Xq), again.predict(Xq))
    assert not torch.equal(first.predict(Xq), other.predict(Xq))
    assert torch.equal(torch.get_rng_state(), before)


def test_it_ignores_the_callers_autocast_and_matmul_precision(briefly):
    arrays = runs(60)
    expected = gk.fit(*arrays, network=True, seed=1)
    assert expected.network.weight > 0
    seen = set()
    torch.set_float32_matmul_precision("medium")
    try:
        with (
            torch.autocast("cpu"),
            listening(lambda stage: seen.add((stage, torch.get_float32_matmul_precision()))),
        ):
            found = gk.fit(*arrays, network=True, seed=1)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert {level for stage, level in seen if stage == "training the network"} == {"highest"}
    assert torch.equal(found.predict(Xq), expected.predict(Xq))


@pytest.mark.parametrize("spoil", ["missing", "noisy", "wild", "absent"])
def test_it_helps_with_imperfect_derivatives(spoil, monkeypatch):
    shorten(monkeypatch, 200)
    X, y, dy = runs(250 if spoil == "absent" else 80)
    if spoil == "missing":
        dy[uniform(80, 4, seed=3) < 0.3] = torch.nan
    elif spoil == "noisy":
        dy = dy * (0.8 + 0.4 * uniform(80, 4, seed=3))
    elif spoil == "wild":
        dy[7] = 1e6
    dy = None if spoil == "absent" else dy
    assert error(gk.fit(X, y, dy, network=True)) < 0.8 * error(gk.fit(X, y, dy, network=False))


def test_each_output_uses_as_much_as_helps_it(device, briefly):
    X, y, dy = (part.to(device) for part in runs(80))
    _, other, slope = with_gradient(lambda x: 100 * (2 * x).sin().sum(-1), X)
    arrays = X, torch.stack([y, other, 0 * y], 1), torch.stack([dy, slope, 0 * dy], 1)
    model, without, x = gk.fit(*arrays, network=True), gk.fit(*arrays, network=False), Xq.to(device)
    assert (model.network.weight > 0).tolist() == [True, False, False]
    close(model.predict(x)[:, 1:], without.predict(x)[:, 1:])
    close(model.as_module()(x), model.predict(x))


@pytest.mark.parametrize("n", [1, 2, 4, 6])
def test_few_runs_and_a_constant_input_do_no_harm(n, briefly):
    X, y, dy = runs(n)
    X[:, 3] = 0.5
    assert gk.fit(X, y, dy, network=True).predict(Xq).isfinite().all()


def test_auto_tries_it_only_on_enough_runs_that_fit_poorly(monkeypatch):
    tried = []
    monkeypatch.setattr(
        weighing, "trained", lambda task: tried.append(1) or training.trained(task, 0.02)
    )
    for arrays, options in ((runs(49), {}), (data(50), {}), (runs(50), {"network": False})):
        gk.fit(*arrays, **options)
    gk.fit(*runs(100)[:2])
    assert not tried
    gk.fit(*runs(50))
    assert tried


@pytest.mark.parametrize("value", [1, "yes", None])
def test_a_wrong_option_is_named(value):
    with pytest.raises(ValueError, match="network must be 'auto', True or False"):
        gk.fit(*runs(9), network=value)


def test_folds_are_even_and_belong_to_the_point():
    grid = torch.cartesian_prod(*[torch.arange(12.0).double()] * 3)[None]
    assert (folds(grid, 4)[0].bincount() - 432).abs().max() < 60
    assert torch.equal(folds(grid.flip(1), 4).flip(1), folds(grid, 4))


def test_the_weight_follows_the_held_out_errors():
    first, second = torch.special.ndtri(uniform(2, 1, 4000))
    weights = [weighing.best_weight(first, size * second).item() for size in (0.1, 1, 10)]
    assert weights == [1, pytest.approx(0.65, abs=0.1), 0]


@pytest.mark.parametrize("solver", ["patches", "inducing", "matrix-free"])
def test_the_other_solvers_take_it(solver, monkeypatch, tmp_path):
    shorten(monkeypatch, 200)
    monkeypatch.setattr(dense, "_MOST_ROWS_WITH_FEW_INPUTS", 200)
    monkeypatch.setattr(weighing, "_JUDGED_RUNS", 48)
    monkeypatch.setattr(patches, "_PATCH_ROWS", 200)
    monkeypatch.setattr("torch_gekpls.fitting.many_runs.inducing.FEW_RUNS", 40)
    arrays, options = runs(80 if solver == "matrix-free" else 450), {"solver": solver}
    options |= {"inducing_points": 60} if solver == "inducing" else {}
    model = gk.fit(*arrays, network=True, **options)
    peer = {"solver": "dense"} if solver == "matrix-free" else options  # the same model, sooner
    assert error(model) < 0.6 * error(gk.fit(*arrays, network=False, **peer))
    assert 0.88 < covered(model) < 0.999
    X, y, dy = runs(2, seed=5)
    model = model.condition_on_observations(X, y, dy)
    model.save(tmp_path / "model")
    close(gk.load(tmp_path / "model").as_module()(Xq), model.predict(Xq), 1e-5)


def test_a_worker_trains_it(monkeypatch):
    shorten(monkeypatch, 200)
    local = {"processes": False, "dashboard_address": None, "set_as_default": False}
    with Client(n_workers=1, **local) as client, get_task_stream(client) as stream:
        model = gk.fit(*runs(100), network=True, client=client)
    assert len(stream.data) == 1
    assert error(model) < 0.7 * error(without_network())


def test_the_command_passes_the_option_on(tmp_path, monkeypatch):
    shorten(monkeypatch, 200)  # with fewer steps and runs, round-off decides whether it helps
    X, y, dy = runs(100)
    rows = (",".join(map(repr, row)) for row in torch.column_stack([X, y, dy]).tolist())
    (tmp_path / "runs.csv").write_text("\n".join(["x1,x2,x3,x4,f,g1,g2,g3,g4", *rows, ""]))
    flags = ["fit", tmp_path / "runs.csv", "--inputs", "x*", "--output", "f", "--gradients", "g*"]
    flags = [*map(str, flags), "--save", str(tmp_path / "model")]
    for option, expected in ((["--network"], True), (["--network", "no"], False)):
        assert main([*flags, *option]) == 0
        assert (gk.load(tmp_path / "model").network.weight > 0) == expected
    assert main([*flags, "--network", "--model", "gekpls"]) != 0
