"""Dask's workers and clients come and go, and a batch job has less memory than its machine."""

import dask.array as da
import pytest
import torch
from distributed import Client

import torch_gekpls as gk
from tests.helpers import close, data, uniform
from torch_gekpls.data import sources
from torch_gekpls.memory import default_limit_gb
from torch_gekpls.support import memory

LOCAL = {
    "processes": False,
    "protocol": "tcp://",
    "threads_per_worker": 1,
    "dashboard_address": None,
}


class LosingClient(Client):
    """Loses the worker that holds most, with all its data, as the sums over the runs begin."""

    armed = False

    def lose(self):
        if self.armed:
            self.armed, held = False, self.has_what()
            address = max(held, key=lambda worker: len(held[worker]))
            self.sync(self.cluster.scheduler.remove_worker, address, stimulus_id="lost")

    def get(self, *args, **options):
        self.lose()
        return super().get(*args, **options)

    def submit(self, *args, **options):
        future = super().submit(*args, **options)
        self.lose()
        return future


@pytest.mark.parametrize("lazy", [False, True])
def test_the_sums_survive_the_loss_of_a_worker(lazy):
    X, y, _ = data(90)
    source = sources.RunsInMemory(sources.check_runs(X, y))
    if lazy:
        source = sources.RunsInDask.of(*(da.from_array(a.numpy(), 20) for a in (X, y)), None, None)
    with LosingClient(n_workers=2, set_as_default=False, host="127.0.0.1", **LOCAL) as client:
        client.armed = True
        total = sources.total_over(source, lambda _, runs: runs.y.sum(), torch.add, client)
        assert len(client.nthreads()) == 1
    close(total, y.sum())


def test_a_model_outlives_its_client():
    arrays, Xq = data(20), uniform(4, 3, seed=1)
    with Client(n_workers=1, set_as_default=False, host="127.0.0.1", **LOCAL) as client:
        model = gk.fit(*arrays, solver="patches", client=client)
    expected = model.predict(Xq)
    close(model.fit().predict(Xq), expected, 1e-4)
    with pytest.raises(ValueError, match="client is closed"):
        gk.fit(*arrays, client=client)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 2e8}),
        ("0::/slurm/job/step", {"slurm/job/memory.max": 2e8, "slurm/job/step/memory.max": "max"}),
        ("4:cpu:/x\n3:memory:/job/step", {"memory/job/memory.limit_in_bytes": 2e8}),
        ("3:memory:/docker/unmounted", {"memory/memory.limit_in_bytes": 2e8}),
    ],
)
def test_the_memory_limit_is_that_of_the_tightest_cgroup(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text if isinstance(text, str) else int(text)}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    assert default_limit_gb.__wrapped__(torch.device("cpu")) == 0.1
