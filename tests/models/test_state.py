"""The model's one cache, and its parts."""

import copy

import pytest
import torch

import torch_gekpls as gk
from tests.helpers import FITTED, close, data, uniform
from torch_gekpls.fitting.parameters import Parameters
from torch_gekpls.models.surrogate import current
from torch_gekpls.solvers import backends, dense

Xq = uniform(5, 3, seed=1)


@pytest.mark.parametrize("name", FITTED)
def test_no_edit_of_a_buffer_or_parameter_leaves_a_stale_prediction(name, tmp_path):
    model = FITTED[name](*data(12))
    edited = set()
    for key, tensor in model.state_dict().items():
        if key.endswith("matern"):
            tensor.logical_not_()
        elif key in ("extra_points", "mean_module.levels") and tensor.all():
            tensor -= 1
        elif tensor.is_floating_point() and not key.endswith(("_bound", "rotation")):
            tensor.data *= 1.1
        else:
            continue
        edited.add(key)
        model.save(tmp_path / "model")
        for other in (gk.load(tmp_path / "model"), copy.deepcopy(model)):
            close(model.predict(Xq), other.predict(Xq), 1e-12)
            close(model.predict_variance(Xq), other.predict_variance(Xq), 1e-12)
    assert {"scaling.width", "covar_module.base_kernel.raw_theta"} < edited


def test_changed_weights_change_the_mean_as_the_same_theta_would():
    first, second = (gk.GEKPLS(*data()).fit() for _ in range(2))
    first.covar_module.base_kernel.weights *= 3
    second.covar_module.base_kernel.theta *= 9
    close(first.predict(Xq), second.predict(Xq))


def test_what_the_solver_does_not_use_does_not_make_it_solve_again():
    model = gk.GEKPLS(*data()).fit()
    solver = current(model).solver
    model.calibrate().mean_module.coefficients.data += 1
    model.load_state_dict(model.state_dict())
    assert current(model).solver is solver


def test_a_fit_that_fails_leaves_the_model_as_it_was(monkeypatch):
    model = gk.GEKPLS(*data(), extra_points="auto").fit().calibrate()
    before = model.predict_variance(Xq)
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(dense.DenseSolver, "held_out", None)
        model.fit()
    close(model.predict_variance(Xq), before, 1e-12)


def test_a_new_solver_is_one_class_and_one_entry(monkeypatch, tmp_path):
    class Another(dense.Dense):
        name = "another"

    monkeypatch.setitem(backends.BACKENDS, "another", Another())
    for fitted in (gk.fit, FITTED["direct"]):
        fitted(*data(), solver="another").save(tmp_path / "model")
        model = gk.load(tmp_path / "model")
        assert model.solver == "another"
        close(model.predict(Xq), fitted(*data()).predict(Xq), 1e-6)


@pytest.mark.parametrize("name", FITTED)
def test_ancestry_is_short(name):
    kinds = type(FITTED[name](*data(5))).__mro__
    assert sum(kind.__module__.startswith("torch_gekpls") for kind in kinds) <= 3


def test_parameters_are_named_views_of_their_vector():
    parameters = Parameters(uniform(2, 4), uniform(2, 3, seed=1), uniform(2, seed=2))
    vector = parameters.vector()
    assert all(map(torch.equal, vars(Parameters.of(vector)).values(), vars(parameters).values()))
    Parameters.of(vector).noise.zero_()
    assert (vector == 0).sum() == 6
