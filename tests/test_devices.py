"""What can be shown about CUDA without a GPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_gekpls as gk
from tests.helpers import FITTED, data, two_outputs, uniform
from torch_gekpls.botorch import as_botorch
from torch_gekpls.problems import get_problem
from torch_gekpls.solvers.matrix_free.conjugate_gradients import CHECK_EVERY
from torch_gekpls.support import tensors
from torch_gekpls.support.reporting import listening

aten = torch.ops.aten
# Operations that make the host wait for a GPU.
SYNCHRONISING = {
    aten._local_scalar_dense,
    aten.nonzero,
    aten.equal,
    aten.allclose,
    aten.masked_select,
    aten._linalg_check_errors,
    aten.unique_dim,
}


class Counter(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations = self.synchronisations = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        indexing = function.overloadpacket in (aten.index, aten.index_put_)
        masks = indexing and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        self.operations += 1
        self.synchronisations += masks or function.overloadpacket in SYNCHRONISING
        return function(*args, **(kwargs or {}))


def costs_of_a_step(job, stage="likelihood"):
    """The median operations and host synchronisations between two steps of an optimiser."""
    marks = []
    with (
        Counter() as counter,
        listening(
            lambda name: (
                name == stage and marks.append((counter.operations, counter.synchronisations))
            )
        ),
    ):
        job()
    return torch.tensor(marks).diff(dim=0).double().quantile(0.75, dim=0).tolist()


@pytest.mark.filterwarnings("ignore:X has duplicate")
@pytest.mark.parametrize("name", FITTED)
def test_no_tensor_is_made_without_the_inputs_device(name, tmp_path):
    (X, y, dy), Xq = two_outputs(14), uniform(5, 3, seed=1)
    X[1], dy[2, :, 0] = X[0], torch.nan
    dy[5] *= 100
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
    sizes = data(12, 4), data(24, 8, trials=(4,))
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
    model, Xq = FITTED[name](*data(12, 3)), uniform(100_000, 3, seed=1)
    expected = model.predict(Xq)
    monkeypatch.setitem(tensors.CHUNK_ELEMENTS, "cpu", tensors.CHUNK_ELEMENTS["cuda"])
    for quantity in (model.predict_gradient, model.predict):
        with Counter() as counter:
            found = quantity(Xq)
        assert counter.operations < (600 if name == "patches" else 300)  # it has three parts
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


@pytest.mark.parametrize("name", FITTED)
def test_fits_and_predictions_use_only_repeatable_operations(name):
    with Unrepeatable() as mode:
        model, Xq = FITTED[name](*data(12, 3)), uniform(2, 8)
        get_problem("P5")(Xq), model.predict_gradient(Xq[:, :3]), model.predict_variance(Xq[:, :3])
    assert not mode.found
