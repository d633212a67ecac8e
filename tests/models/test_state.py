"""The model's one cache, and its parts."""

import copy

import pytest
import torch
from torch.nn.functional import pad

import torch_gekpls as gk
from tests.helpers import DISTINCT, FITTED, close, data, small_model, uniform
from torch_gekpls.data.observations import Sites
from torch_gekpls.models.surrogate import current
from torch_gekpls.solvers import backends, dense
from torch_gekpls.solvers.process import PosteriorMean
from torch_gekpls.solvers.protocols import Backend
from torch_gekpls.state.parameters import Parameters
from torch_gekpls.support.memory import require_memory

Xq = uniform(5, 3, seed=1)


@pytest.mark.parametrize("name", DISTINCT)
def test_no_edit_of_a_buffer_or_parameter_leaves_a_stale_prediction(name, tmp_path):
    model = small_model(name)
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


class Bordered:
    """A solver that shares no code with the others: the textbook's system, by LU."""

    def __init__(self, observations, process):
        self.observations, self.process, sites = observations, process, observations.sites
        self.nugget = torch.full_like(process.variance, 1e-13)
        own = process.diagonal(observations, self.nugget).flatten(1).diag_embed()
        K, F = process.correlation(sites, sites) + own, process.trend.basis(sites)
        unused = (F == 0).all(1).double().diag_embed()
        self.matrix = torch.cat([torch.cat([K, F], 2), torch.cat([F.mT, unused], 2)], 1)
        targets = pad(observations.targets.flatten(1), (0, F.shape[2]))
        self.solution = torch.linalg.solve(self.matrix, targets)
        self.mean = PosteriorMean.of(process, sites, *self.solution.tensor_split([sites.rows], 1))

    def covariance(self, x):
        def of_set(points):
            at = Sites.of_values(points)
            cross = self.process.correlation(self.observations.sites, at)
            right = torch.cat([cross, self.process.trend.values(points).mT], 1)
            explained = right.mT @ torch.linalg.solve(self.matrix, right)
            return self.process.correlation(at, at) - explained

        return torch.stack([of_set(points) for points in x.unbind(1)], 1)

    def variance(self, x):
        return self.covariance(x[:, None])[:, 0].diagonal(0, 1, 2)

    def held_out(self, seed, enough=None):
        inverse, (_, slots, n) = self.matrix.inverse(), self.observations.targets.shape
        rows = torch.arange(slots * n).view(slots, n).T
        own = inverse[:, rows[..., None], rows[:, None]].inverse()
        noise = self.process.diagonal(self.observations, self.nugget)[:, 0]
        return (own[:, :, 0] * self.solution[:, rows]).sum(-1), own[..., 0, 0] - noise


class ByBorders(Backend):
    name = "bordered"

    def suits(self, size, limit_gb):
        return False

    def require_memory(self, size, limit_gb, job):
        require_memory(3 * size.trials * size.rows**2, limit_gb, job.name, job.instead)

    def solve(self, system, summary):
        return Bordered(system.observations, system.process)


@pytest.mark.parametrize("name", ["auto", "auto-values", "direct"])
def test_a_new_exact_solver_is_two_classes_and_one_entry(name, monkeypatch, tmp_path):
    monkeypatch.setitem(backends.BACKENDS, "bordered", ByBorders())
    FITTED[name](*data(10), solver="bordered").save(tmp_path / "model")
    model, usual = gk.load(tmp_path / "model"), FITTED[name](*data(10))
    assert model.solver == "bordered" and isinstance(current(model).solver, Bordered)
    close(model.leave_one_out().error, usual.leave_one_out().error, 1e-4)
    close(model(Xq).covariance_matrix, usual(Xq).covariance_matrix, 1e-3)
    model, usual = (
        x.condition_on_observations(*data(2, seed=5)[: 2 + ("-" not in name)])
        for x in (model, usual)
    )
    close(model.predict(Xq), usual.predict(Xq), 1e-6)
    close(model.predict_variance(Xq), usual.predict_variance(Xq), 1e-3)


@pytest.mark.parametrize("name", FITTED)
def test_ancestry_is_short(name):
    kinds = type(small_model(name)).__mro__
    assert sum(kind.__module__.startswith("torch_gekpls") for kind in kinds) <= 3


def test_parameters_are_named_views_of_their_vector():
    parameters = Parameters(uniform(2, 4), uniform(2, 3, seed=1), uniform(2, seed=2))
    vector = parameters.vector()
    assert all(map(torch.equal, vars(Parameters.of(vector)).values(), vars(parameters).values()))
    Parameters.of(vector).noise.zero_()
    assert (vector == 0).sum() == 6
