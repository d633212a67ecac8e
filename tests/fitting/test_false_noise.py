"""A noise on the values stays only as far as held-out runs bear it out."""

import math
from dataclasses import replace

import pytest
import torch

import torch_gekpls as gk
from tests.helpers import data, uniform
from torch_gekpls.fitting.automatic.false_noise import without_false_noise
from torch_gekpls.fitting.automatic.validation import validated
from torch_gekpls.models.surrogate import current
from torch_gekpls.solvers.process import ON_VALUES


@pytest.mark.parametrize("is_real", [False, True])
def test_only_a_false_noise_is_dropped(is_real):
    X, y, dy = data(520)  # of which the blocks hold under half
    spread = 0.1
    y = y + is_real * spread * y.std() * math.sqrt(12) * (uniform(520, seed=5) - 0.5)
    state = current(gk.fit(X, y, dy, network=False))
    fit = state.fit
    noise, learned = fit.parameters.noise.clone(), fit.learned.clone()
    noise[:, ON_VALUES] = 2 * math.log(spread) - fit.parameters.variance
    learned[:, ON_VALUES] = True
    noisy = state.changed(parameters=replace(fit.parameters, noise=noise), learned=learned)

    model = validated(noisy, torch.ones_like(fit.trust), seed=0)
    assert without_false_noise(model, seed=0).state.fit.learned[0, ON_VALUES] == is_real
