import itertools

import numpy as np
import pytest
import torch
from sklearn.cross_decomposition import PLSRegression

from tests.helpers import close, data, uniform
from torch_gekpls.kernels.pls import gradient_weights, local_coefficients, value_weights


def test_value_weights_match_scikit_learn():
    X, y, _ = data(30, 6)
    expected = torch.from_numpy(PLSRegression(4).fit(X, y).x_rotations_).abs() / X.std(0)[:, None]
    close(value_weights(X[None], y[None], 4)[0], expected / expected.norm(dim=0))


@pytest.mark.parametrize("d", [2, 3, 6])
def test_closed_form_matches_pls_on_the_explicit_stencil(d):
    # Box-Behnken from three inputs on, and the 3 x 3 stencil at two.
    moving = [(0, 1, 2)] if d == 2 else [(0, 2)]
    design = np.array(
        [p for p in itertools.product((-1, 0, 1), repeat=d) if np.count_nonzero(p) in moving[0]]
    )
    slope = uniform(d) - 0.5
    expected = PLSRegression(1).fit(design * 1e-2, 3 + design * 1e-2 @ slope.numpy()).x_rotations_
    close(local_coefficients(slope[None, None])[0, 0], np.abs(expected[:, 0]), 1e-12)


def test_later_gradient_components_follow_the_spread_of_the_slopes():
    slopes = torch.ones(1, 20, 3, dtype=torch.float64) * torch.tensor([9.0, 1.0, 1.0])
    slopes[0, :, 1] += uniform(20)
    weights = gradient_weights(slopes, 3)[0]
    assert weights.argmax(0).tolist() == [0, 1, 1]
    close(weights.norm(dim=0), torch.ones(3))


def test_more_components_than_the_data_has_stay_finite():
    X, y, dy = data(2, 5)
    for weights in (value_weights(X[None], y[None], 5), gradient_weights(dy[None], 5)):
        close(weights.norm(dim=1), torch.ones(1, 5))
