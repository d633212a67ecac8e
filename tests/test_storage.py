import copy
import pickle
import subprocess
import sys
from pathlib import Path

import gpytorch
import pytest
import safetensors.torch
import torch

import torch_gekpls as gk
from tests.helpers import FITTED, close, data, two_outputs, uniform
from torch_gekpls.io import archive
from torch_gekpls.models.posterior import Posterior
from torch_gekpls.models.surrogate import current
from torch_gekpls.solvers.dense import DenseSolver
from torch_gekpls.solvers.matrix_free import solver as matrix_free

SAVED = Path(__file__).with_name("saved")
FIRST_RELEASED = [path.stem for path in sorted(SAVED.glob("format1/*.gk"))]
Xq = uniform(5, 3, seed=1)


def results(model):
    return [
        method(Xq).cpu()
        for method in (model.predict, model.predict_variance, model.predict_gradient)
    ]


def same(first, second):
    return all(map(torch.equal, results(first), results(second)))


@pytest.mark.parametrize("name", FITTED)
def test_save_copy_pickle_and_state_dict_keep_the_predictions(name, tmp_path, device):
    arrays = two_outputs(12, trials=(2,))
    model = FITTED[name](*arrays)
    model.save(tmp_path / "model")
    loaded = gk.load(tmp_path / "model")
    assert repr(loaded) == repr(model)
    for other in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert same(other, model)
    with torch.no_grad():
        loaded.covar_module.base_kernel.raw_theta += 1
    assert not same(loaded, model)
    loaded.load_state_dict(model.state_dict())
    close(loaded.predict(Xq), model.predict(Xq), 1e-4)
    close(loaded.to(device).predict(Xq.to(device)).cpu(), model.predict(Xq), 1e-4)
    moved = loaded.to("meta")
    assert current(moved).runs.X.is_meta
    assert all(value.is_meta for value in moved.state_dict().values())


def test_a_new_process_predicts_the_same(tmp_path):
    X, y, dy = data()
    model = (
        gk.GEKPLS(
            X, y, dy, "auto", "auto", 1e-3, noise="learn", gradient_noise=0.01, trend="linear"
        )
        .fit()
        .calibrate()
    )
    model.save(tmp_path / "model")
    script = (
        "import torch_gekpls as gk; m = gk.load('model'); "
        f"print([m.predict({Xq.tolist()}).tolist(), m.predict_variance({Xq.tolist()}).tolist()])"
    )
    output = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert output.stdout.strip() == str([result.tolist() for result in results(model)[:2]])


def check_variance(model, x, released, noise=False):
    found = model.predict_variance(x, noise)
    if model.solver != "matrix-free":
        return close(found, released, 1e-3)
    # That variance is a bound, which a release may tighten.
    state = current(model)
    exact = Posterior(state.with_solver(DenseSolver.solve(state.observations, state.fit.process())))
    assert (found <= 1.001 * released).all()
    assert (found >= 0.999 * exact.variance(x[None])[0]).all()


@pytest.mark.parametrize("name", FIRST_RELEASED)
def test_files_of_format_1_still_open(name, tmp_path):
    expected = safetensors.torch.load_file(SAVED / "format1" / "expected.safetensors")
    model = gk.load(SAVED / "format1" / f"{name}.gk")
    model.save(tmp_path / "again")
    for one in (model, gk.load(tmp_path / "again")):
        close(one.predict(expected["Xq"]), expected[f"{name}/mean"], 1e-5)
        check_variance(one, expected["Xq"], expected[f"{name}/variance"])


@pytest.mark.parametrize(
    "path",
    sorted(SAVED.glob("format[2-9]/*.gk")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_files_of_later_formats_still_open(path):
    expected = safetensors.torch.load_file(path.with_name("expected.safetensors"))
    model, x = gk.load(path), expected[f"{path.stem}/Xq"]
    close(model.predict(x), expected[f"{path.stem}/mean"], 1e-5)
    check_variance(model, x, expected[f"{path.stem}/variance"])
    check_variance(model, x, expected[f"{path.stem}/noisy_variance"], noise=True)


@pytest.mark.parametrize("name", FIRST_RELEASED)
def test_released_state_dicts_still_load(name):
    released = safetensors.torch.load_file(SAVED / "state_dicts_of_format1.safetensors")
    expected = safetensors.torch.load_file(SAVED / "format1" / "expected.safetensors")
    model = gk.load(SAVED / "format1" / f"{name}.gk")
    model.covar_module.base_kernel.raw_theta.data += 1
    model.scaling.shift += 1
    own = {key.split("/")[1]: x for key, x in released.items() if key.startswith(f"{name}/")}
    model.load_state_dict(own)
    close(model.predict(expected["Xq"]), expected[f"{name}/mean"], 1e-5)


def test_a_users_constraint_does_not_change_what_is_saved(tmp_path):
    model = gk.GEKPLS(*data())
    model.covar_module.base_kernel.register_constraint(
        "raw_theta", gpytorch.constraints.Interval(2.0, 3.0)
    )
    model.fit().save(tmp_path / "model")
    close(gk.load(tmp_path / "model").predict(Xq), model.predict(Xq))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def half_written(path, content):
        path.write_text("half")
        raise OSError("disk full")

    old = gk.GEKPLS(*data()).fit()
    old.save(tmp_path / "model")
    monkeypatch.setattr(Path, "write_bytes", half_written)
    with pytest.raises(OSError, match="disk full"):
        gk.GEKPLS(*data(seed=1)).save(tmp_path / "model")
    assert same(gk.load(tmp_path / "model"), old)
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


class Trap:
    def __reduce__(self):
        return pytest.fail, ("code from the file was run",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content[:-9], "cut short"),
        (lambda content: content[:40], "cut short"),
        (lambda content: b"", "not a torch-gekpls model"),
        (lambda content: content[:-50] + bytes([content[-50] ^ 1]) + content[-49:], "checksum"),
        (lambda content: pickle.dumps(Trap()), "not a torch-gekpls model"),
        (lambda content: safetensors.torch.save({"weights": Xq}), "another program's"),
    ],
)
def test_cut_and_foreign_files_get_a_clear_error(tmp_path, change, message):
    path = tmp_path / "model"
    gk.GEKPLS(*data()).save(path)
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        gk.load(path)


def test_a_newer_file_asks_for_an_upgrade(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive.write_archive, "__defaults__", (archive.MODEL._replace(version=99),))
        gk.GEKPLS(*data()).save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        gk.load(tmp_path / "model")


def test_float32_is_refused_and_the_model_survives():
    model = gk.GEKPLS(*data()).fit()
    before = model.predict(Xq)
    with pytest.raises(ValueError, match="float64 only"):
        model.float()
    assert torch.equal(model.predict(Xq), before)


def test_a_matrix_free_file_keeps_its_nugget(tmp_path, monkeypatch):
    model = gk.DirectGEK(*data(), kernel="matern52", solver="matrix-free").fit()
    model.save(tmp_path / "model")
    monkeypatch.setattr(matrix_free, "_MOST_FIRST_NUGGET", 1e-3)
    monkeypatch.setattr(matrix_free, "BASE_NUGGET", 1e-3)
    assert gk.DirectGEK(*data(), solver="matrix-free").nugget > 1e-4
    assert gk.load(tmp_path / "model").nugget == model.nugget
