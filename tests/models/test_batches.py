import gpytorch
import numpy as np
import pytest
import torch

import torch_gekpls as gk
from tests.helpers import MODELS, close, data, log_likelihood, uniform


@pytest.mark.filterwarnings("ignore:a nugget", "ignore:the fit collapsed")
@pytest.mark.parametrize("name", MODELS)
def test_a_trial_is_the_same_in_a_batch_beside_a_hard_one(name, device):
    (X, y, dy), Xq = data(18, trials=(3,), device=device), uniform(9, 3, seed=1, device=device)
    X[0, 1] = X[0, 0] + 1e-11
    y[0] *= 1e6
    dy[0] *= 1e6
    dy[1, :4, 1] = torch.nan
    batch = MODELS[name](X, y, dy).fit()
    for trial in (1, 2):
        alone = MODELS[name](X[trial], y[trial], dy[trial]).fit()
        close(batch.predict(Xq)[trial], alone.predict(Xq), 1e-5)
        close(batch.predict_variance(Xq)[trial], alone.predict_variance(Xq), 1e-3)
        assert batch.nugget[trial] == alone.nugget
        total = log_likelihood(batch)[trial] * batch.train_targets.shape[-1]
        assert total.item() == pytest.approx(
            log_likelihood(alone).item() * len(alone.train_targets), abs=1e-2
        )


@pytest.mark.parametrize("name", MODELS)
def test_fit_is_repeatable_and_leaves_global_state_alone(name):
    def state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
            gpytorch.settings.max_cholesky_size.value(),
        )

    before, Xq = state(), uniform(5, 3, seed=1)
    first, second = (MODELS[name](*data()).fit(seed=7, restarts=1).predict(Xq) for _ in range(2))
    assert torch.equal(first, second)
    assert state() == before


def test_a_model_made_in_inference_mode_predicts_there():
    X, y, dy = data()
    with torch.inference_mode():
        close(gk.GEKPLS(X, y, dy).fit().predict(X), y, 1e-6)
