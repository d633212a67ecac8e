"""A noise and a warp stay only as far as held-out runs bear them out."""

import math
from dataclasses import replace

import pytest
import torch

import torch_gekpls as gk
from tests.helpers import data, uniform, wavy
from torch_gekpls.data.warping import Warp
from torch_gekpls.fitting.automatic.easing import eased
from torch_gekpls.fitting.automatic.validation import validated
from torch_gekpls.models.posterior import Posterior
from torch_gekpls.models.surrogate import current
from torch_gekpls.problems import nrmse
from torch_gekpls.solvers.process import ON_VALUES

SPREAD = 0.1  # of the noise, over that of the values


def noisy(y):
    return y + SPREAD * y.std() * math.sqrt(12) * (uniform(len(y), seed=5) - 0.5)


@pytest.mark.parametrize("is_real", [False, True])
def test_only_a_false_noise_is_dropped(is_real):
    X, y, dy = data(520)  # of which the blocks hold under half
    y = noisy(y) if is_real else y
    state = current(gk.fit(X, y, dy, network=False))
    fit = state.fit
    noise, learned = fit.parameters.noise.clone(), fit.learned.clone()
    noise[:, ON_VALUES] = 2 * math.log(SPREAD) - fit.parameters.variance
    learned[:, ON_VALUES] = True
    doubted = state.changed(parameters=replace(fit.parameters, noise=noise), learned=learned)

    model = validated(doubted, torch.ones_like(fit.trust), seed=0)
    assert eased(model, seed=0).state.fit.learned[0, ON_VALUES] == is_real


def test_a_plain_model_cannot_win_by_taking_its_nugget_for_the_noise():
    X, y, dy = data(520)
    model = gk.fit(X, noisy(y), dy, network=False)
    assert float(model.noise.sqrt() / y.std()) == pytest.approx(SPREAD, rel=0.2)
    assert model.predict_variance(uniform(50, 3, seed=3)).mean().sqrt() < 0.1 * SPREAD * y.std()


def test_too_strong_a_warp_is_eased():
    X, y, dy = data(520)
    state = current(gk.fit(X, y, dy, network=False))
    scaling, one = replace(state.fit.scaling, warp=None), torch.ones_like(state.fit.trust)
    strong = Warp.tilted(scaling.values(state.runs.y), 4 * one, 2 * one).parameters
    before = validated(state.changed(scaling=replace(scaling, warp=strong)), one, seed=0)
    after, x = eased(before, seed=0), uniform(300, 3, seed=3)
    errors = [nrmse(Posterior(model.state).mean(x[None])[0], wavy(x)) for model in (before, after)]
    assert errors[1] < 0.3 * errors[0]
