import pytest
import torch
from hypothesis import Phase, settings

# The same few examples each time. `--hypothesis-profile=search` looks for new faults instead.
_slow = settings(deadline=None, database=None, phases=[Phase.explicit, Phase.generate])
settings.register_profile("search", _slow, max_examples=40, derandomize=False)
settings.register_profile("seeded", _slow, max_examples=2, derandomize=True)
settings.load_profile("seeded")

# The paths that `make quick` leaves out, beside single tests that are marked.
_SLOW = ["properties/", "hosts/", "experiments/", "test_devices", "test_docs", "test_network"]
_SLOW += ["test_patches", "test_minimize"]


def pytest_collection_modifyitems(items):
    for item in items:
        if any(part in item.nodeid.split("::")[0] for part in _SLOW):
            item.add_marker(pytest.mark.slow)


DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def client():
    import dask
    from distributed import Client, LocalCluster

    # It outlives its tests, and would sample and tick a hundred times a second beside the others.
    idle = {"worker.profile.enabled": False, "admin.system-monitor.gil.enabled": False}
    idle |= {"admin.tick.interval": "1s", "admin.system-monitor.interval": "1h"}
    with (
        dask.config.set({f"distributed.{name}": value for name, value in idle.items()}),
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
