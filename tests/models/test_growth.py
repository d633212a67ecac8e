import pytest
import torch

import torch_gekpls as gk
from tests.helpers import (
    FITTED,
    MODELS,
    VALUE_MODELS,
    close,
    data,
    log_likelihood,
    uniform,
    wavy,
    with_gradient,
)
from torch_gekpls.models.posterior import Posterior
from torch_gekpls.models.surrogate import current
from torch_gekpls.problems import nrmse
from torch_gekpls.solvers import dense
from torch_gekpls.state import state as state_module
from torch_gekpls.support.reporting import listening


@pytest.mark.parametrize("name", MODELS)
def test_added_runs_extend_the_factor_and_equal_a_new_model(name, device, monkeypatch):
    (X, y, dy), Xq = data(16, device=device), uniform(9, 3, seed=1, device=device)
    first = MODELS[name](X[:10], y[:10], dy[:10], trend="linear", kernel="matern52").fit()
    before = first.predict(Xq)
    with monkeypatch.context() as patch:
        patch.setattr(dense, "factorise", None)
        grown = first.condition_on_observations(
            X[10:13], y[10:13], None if name in VALUE_MODELS else dy[10:13]
        )
        grown = grown.condition_on_observations(X[13:], y[13:])
        posterior = grown(Xq)
    dy[13:] = torch.nan
    whole = MODELS[name](X, y, dy, trend="linear", kernel="matern52")
    whole.load_state_dict(first.state_dict())
    close(posterior.mean, whole.predict(Xq), 1e-7)
    close(posterior.covariance_matrix, whole(Xq).covariance_matrix, 1e-5)
    close(grown.leave_one_out().error, whole.leave_one_out().error, 1e-5)
    assert torch.equal(first.predict(Xq), before)


@pytest.mark.parametrize("name", ["matrix-free", "auto", "patches", "inducing"])
def test_other_solvers_take_runs_and_refit(name):
    (X, y, dy), Xq = data(44), uniform(99, 3, seed=1)
    grown = FITTED[name](X[:40], y[:40], dy[:40]).condition_on_observations(X[40:], y[40:], dy[40:])
    extended = grown.predict(Xq)
    state = current(grown)
    if state.backend.exact:
        close(extended, Posterior(state.with_runs(state.runs)).mean(Xq[None])[0], 1e-3)
    assert nrmse(extended, wavy(Xq)) < 0.1
    assert nrmse(grown.fit().predict(Xq), wavy(Xq)) < 0.1


@pytest.mark.parametrize("name", ["patches", "inducing"])
def test_a_run_added_to_many_counts_at_once_and_is_saved(name, tmp_path, monkeypatch):
    X, y, dy = with_gradient(wavy, torch.cat([0.6 * uniform(120, 3), 0.8 + 0.2 * uniform(4, 3)]))
    first = model = FITTED[name](X[:120], y[:120], dy[:120])
    for run in (120, 121):
        model = model.condition_on_observations(X[run], y[run], dy[run])
    new = X[120:122]
    assert (model.predict_variance(new) < 1e-3 * first.predict_variance(new)).all()
    assert (model.predict(new) - y[120:122]).norm() < 0.02 * (
        first.predict(new) - y[120:122]
    ).norm()
    assert model.leave_one_out().error[120:].isnan().all()
    model.save(tmp_path / "model")
    close(gk.load(tmp_path / "model").predict(X), model.predict(X))
    close(model.as_module()(X), model.predict(X))
    # Past their limit, the added runs join the others.
    monkeypatch.setattr(state_module, "_MOST_ADDED_ROWS", 12)
    model = model.condition_on_observations(X[122:], y[122:], dy[122:])
    close(
        model.predict(X), Posterior((s := current(model)).with_runs(s.runs)).mean(X[None])[0], 1e-3
    )


def test_a_refit_starts_from_the_last_hyperparameters():
    X, y, dy = data(21, 5)
    grown = (
        gk.DirectGEK(X[:20], y[:20], dy[:20]).fit().condition_on_observations(X[20], y[20], dy[20])
    )
    warm, cold = [], []
    with listening(warm.append):
        grown.fit()
    with listening(cold.append):
        fresh = gk.DirectGEK(X, y, dy).fit()
    assert len(warm) < len(cold)
    assert log_likelihood(grown).item() == pytest.approx(log_likelihood(fresh).item(), abs=1e-3)


def test_a_repeat_with_another_value_turns_the_noise_on():
    X, y, dy = data()
    with pytest.warns(UserWarning, match="duplicate rows"):
        grown = gk.GEKPLS(X, y, dy).fit().condition_on_observations(X[0], y[0] + 0.1)
    assert y[0] - 0.02 < grown.fit().predict(X[0]) < y[0] + 0.1
    assert grown.noise > 0


def test_runs_of_another_shape_are_refused():
    X, y, _ = data()
    with pytest.raises(ValueError, match="but the model has"):
        gk.Kriging(X, y).condition_on_observations(X[:, :2], y)
