"""What can be shown about CUDA without a GPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_gekpls as gk
from experiments.benchmarks.operators import Counter
from tests.helpers import DISTINCT, FITTED, data, small_model, two_outputs, uniform, with_gradient
from torch_gekpls.botorch import as_botorch
from torch_gekpls.fitting.automatic import field as leaders
from torch_gekpls.fitting.automatic.network import training
from torch_gekpls.models import routing
from torch_gekpls.problems import get_problem
from torch_gekpls.solvers.matrix_free.conjugate_gradients import CHECK_EVERY
from torch_gekpls.solvers.protocols import Size
from torch_gekpls.support import tensors
from torch_gekpls.support.reporting import listening

aten = torch.ops.aten


def costs_of_a_step(job, stage="likelihood"):
    """The median operations and host synchronisations between two steps of an optimiser."""
    marks = []
    with (
        Counter() as counter,
        listening(lambda name: name == stage and marks.append((counter.calls, counter.waits))),
    ):
        job()
    return torch.tensor(marks).diff(dim=0).double().quantile(0.75, dim=0).tolist()


@pytest.mark.filterwarnings("ignore:X has duplicate")
@pytest.mark.parametrize("name", FITTED)
def test_no_tensor_is_made_without_the_inputs_device(name, tmp_path):
    (X, y, dy), Xq = two_outputs(14), uniform(5, 3, seed=1)
    X[1], dy[2, :, 0] = X[0], torch.nan
    dy[5, 0] *= 100
    expected = FITTED[name](X, y, dy).predict(Xq)
    with torch.device("meta"):
        model = FITTED[name](X, y, dy)
        assert torch.equal(model.predict(Xq), expected)
        model.save(tmp_path / "model")
        model = (
            gk.load(tmp_path / "model").condition_on_observations(Xq[:1], y[:1]).fit().calibrate()
        )
        results = [
            model.predict_variance(Xq),
            model.predict_gradient(Xq),
            model(Xq).covariance_matrix,
            model.importance(),
            model.leave_one_out().mean,
            as_botorch(model).posterior(Xq, observation_noise=True).variance,
        ]
        if name not in ("patches", "inducing"):
            results.append(model.train()(*model.train_inputs).covariance_matrix)
    assert all(result.device == X.device for result in results)


@pytest.mark.parametrize("name", ["gekpls", "kpls", "kriging", "direct", "taylor", "auto"])
def test_a_step_costs_the_same_few_synchronisations_at_any_size(name, monkeypatch):
    for method in ("numpy", "__array__"):
        monkeypatch.setattr(torch.Tensor, method, None)
    sizes = data(12, 4), data(24, 8, trials=() if name == "auto" else (4,))
    marks = [costs_of_a_step(lambda arrays=arrays: FITTED[name](*arrays)) for arrays in sizes]
    assert max(synchronisations for _, synchronisations in marks) <= 3
    assert marks[1][0] < 1.5 * marks[0][0]


def test_conjugate_gradients_synchronise_once_in_ten_steps(monkeypatch):
    expected = gk.DirectGEK(*data(30, 8), solver="matrix-free").predict(Xq := uniform(5, 8))
    monkeypatch.setitem(CHECK_EVERY, "cpu", CHECK_EVERY["cuda"])
    model = gk.DirectGEK(*data(30, 8), solver="matrix-free")
    operations, synchronisations = costs_of_a_step(lambda: model.nugget, "solving")
    assert synchronisations == 1
    assert operations > 1000  # of ten steps
    torch.testing.assert_close(model.predict(Xq), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", FITTED)
def test_many_queries_take_few_operations_with_a_gpus_budget(name, monkeypatch):
    model, Xq = small_model(name), uniform(100_000, 3, seed=1)
    expected = model.predict(Xq)
    monkeypatch.setitem(tensors.CHUNK_ELEMENTS, "cpu", tensors.CHUNK_ELEMENTS["cuda"])
    for quantity in (model.predict_gradient, model.predict):
        with Counter() as counter:
            found = quantity(Xq)
        assert counter.calls < (400 if name == "patches" else 150)  # it has three parts
    torch.testing.assert_close(found, expected)


class Unrepeatable(TorchDispatchMode):
    """Notes what torch documents as having no repeatable order on CUDA."""

    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kind = function.overloadpacket
        if kind in (aten.scatter_add, aten.scatter_add_):
            clashes = bool((args[2].sort(args[1])[0].diff(dim=args[1]) == 0).any())
        else:
            clashes = kind is aten.cumsum and args[0].is_floating_point()
        if clashes or kind in (aten.median, aten.nanmedian, aten.index_add, aten.index_add_):
            self.found.add(function)
        return function(*args, **(kwargs or {}))


def shock(x):
    return (30 * (x[..., 0] + (3 * x[..., 1]).sin() - 1)).tanh()


def field():
    X, y, dy = data(12, 3)
    sizes = torch.linspace(1, 2, 14, dtype=X.dtype)
    return gk.fit(X, y[:, None] * sizes, dy[:, None] * sizes[:, None])


def with_network(n, **options):
    stages = set()
    with listening(stages.add):
        model = gk.fit(*with_gradient(shock, uniform(n, 3)), network=True, **options)
    assert "training the network" in stages
    return model


EVERY_KIND = {name: lambda name=name: FITTED[name](*data(12, 3)) for name in DISTINCT} | {
    "settled": lambda: gk.fit(*data(12, 3), solver="matrix-free"),
    "network": lambda: with_network(12),
    "network with patches": lambda: with_network(12, solver="patches"),
    "two levels": lambda: gk.fit(*data(6, 3, seed=1), low_fidelity=small_model("direct")),
    "field": field,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", EVERY_KIND)
def test_fits_and_predictions_use_only_repeatable_operations(name, monkeypatch):
    monkeypatch.setattr(training, "_usual_steps", lambda *_: 3)
    monkeypatch.setattr(leaders, "LEAST_LEADERS", 1)
    monkeypatch.setattr(leaders, "_USUAL_GAIN", torch.inf)
    with Unrepeatable() as mode:
        model, Xq = EVERY_KIND[name](), uniform(2, 8)
        get_problem("P5")(Xq), model.predict_gradient(Xq[:, :3]), model.predict_variance(Xq[:, :3])
    assert not mode.found


@pytest.mark.parametrize("name", FITTED)
def test_one_mean_waits_only_for_the_parameters_and_the_query(name):
    model, x = small_model(name), uniform(1, 3)
    model.predict(x)
    with Counter() as counter:
        model.predict(x)
    assert counter.waits <= (4 if name == "patches" else 2)  # which also seeks its nearest ones


def test_a_gpu_factorises_where_a_cpu_iterates_if_it_has_room(monkeypatch):
    size = Size(1, 100, 100, 101)
    assert routing._solvers_to_try("auto", size, 8, on_cpu=True)[0] == "auto"
    assert routing._solvers_to_try("auto", size, 8, on_cpu=False)[:2] == ["dense", "auto"]
    assert routing._solvers_to_try("auto", size._replace(n=500), 80, on_cpu=False)[0] == "auto"

    monkeypatch.setitem(routing.FACTORISED_ROWS, "cpu", routing.FACTORISED_ROWS["cuda"])
    assert gk.fit(*data(61, 100), memory_limit_gb=0.4).solver == "matrix-free"
