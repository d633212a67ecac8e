"""An iteration that stops when its predictions have settled, against one that goes to the end."""

import copy
import pickle
from functools import cache

import pytest
import torch

import torch_gekpls as gk
from tests.helpers import close, uniform, with_gradient
from torch_gekpls.models.posterior import Posterior
from torch_gekpls.models.surrogate import current
from torch_gekpls.problems import get_problem
from torch_gekpls.solvers.matrix_free import accuracy, folds
from torch_gekpls.support.reporting import listening

pytestmark = pytest.mark.filterwarnings("ignore")
D, RUNS = 12, 120
FUNCTIONS = ["chain", "peak", "ridge", "log_sum_exp"]
Xq = 2 * uniform(300, D, seed=1) - 1


@pytest.fixture(autouse=True)
def no_free_steps(monkeypatch):
    """So that a small model stops as early as a large one."""
    monkeypatch.setattr(accuracy, "_MOST_FREE_STEPS", 0)


def runs_of(name, n=RUNS, seed=0):
    return with_gradient(get_problem(name, D), 2 * uniform(n, D, seed=seed) - 1)


@cache
def settled(name):
    return gk.fit(*runs_of(name), solver="matrix-free", network=False)


def steps_of(job):
    stages = []
    with listening(stages.append):
        job()
    return stages.count("solving")


def error(predicted, name):
    return (predicted - get_problem(name, D)(Xq)).norm()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_costs_almost_no_accuracy(name):
    model = settled(name)
    state = current(model)
    exact = Posterior(state.changed(resolution=0 * state.fit.resolution))
    assert error(model.predict(Xq), name) < 1.02 * error(exact.mean(Xq[None])[0], name)


def test_it_takes_a_fraction_of_the_steps_and_still_meets_the_values():
    model, (X, y, _) = settled("chain"), runs_of("chain")
    state = current(model)
    precise = state.changed(resolution=0 * state.fit.resolution)
    assert 2 * steps_of(lambda: state.with_solver(None).solver) < steps_of(lambda: precise.solver)
    assert state.solver.residual > 1e-6
    close(model.predict(X), y, 1e-6)


def test_a_copy_needs_no_iteration(tmp_path):
    model = settled("chain").condition_on_observations(*runs_of("chain", 2, seed=5))
    model.save(tmp_path / "model")
    for other in (
        gk.load(tmp_path / "model"),
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
    ):
        assert steps_of(lambda other=other: other.predict(Xq)) == 0
        assert torch.equal(other.predict(Xq), model.predict(Xq))
        assert torch.equal(other.predict_variance(Xq[:5]), model.predict_variance(Xq[:5]))


def test_a_saved_solution_is_dropped_when_a_parameter_is_edited(tmp_path):
    settled("chain").save(tmp_path / "model")
    model, (X, y, _) = gk.load(tmp_path / "model"), runs_of("chain")
    model.covar_module.base_kernel.raw_theta.data += 0.5
    close(model.predict(X), y, 1e-6)


def test_added_runs_are_met_in_value_and_gradient():
    X, y, dy = runs_of("chain", 3, seed=5)
    model = settled("chain").condition_on_observations(X, y, dy)
    close(model.predict(X), y, 1e-6)
    close(model.predict_gradient(X), dy, 1e-3)
    assert error(model.predict(Xq), "chain") < 1.02 * error(settled("chain").predict(Xq), "chain")


def test_each_trial_settles_as_it_would_alone():
    both = [
        torch.stack(parts) for parts in zip(runs_of("chain"), runs_of("log_sum_exp"), strict=True)
    ]
    predicted = gk.fit(*both, solver="matrix-free", network=False).predict(Xq)
    for own, name in zip(predicted, ("chain", "log_sum_exp"), strict=True):
        assert (own - settled(name).predict(Xq)).norm() < 0.1 * error(own, name)


def test_noisy_gradients_are_not_dropped_for_being_judged_on_fewer_runs(monkeypatch):
    monkeypatch.setattr(folds, "_MOST_KEPT_RUNS", 25)
    X, y, dy = runs_of("chain", 300)
    dy = dy + 0.5 * dy.std() * (uniform(*dy.shape, seed=2) - 0.5) * 12**0.5
    model = gk.fit(X, y, dy, solver="matrix-free", network=False)
    alone = gk.fit(X, y, network=False)
    assert error(model.predict(Xq), "chain") < 0.9 * error(alone.predict(Xq), "chain")
