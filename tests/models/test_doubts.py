"""What `gk.fit` says of gradients that it cannot follow, and of runs that it leaves out."""

import pytest
import torch

import torch_gekpls as gk
from tests.helpers import close, data, fit_and_warnings, uniform, wavy, with_gradient
from torch_gekpls.problems import nrmse


def quick(x):
    """A trend, and ripples between any 40 runs."""
    return x.sum(-1) + 0.2 * (40 * x).sin().sum(-1)


def with_a_close_run(X):
    return torch.cat([X, X[:1] + 1e-3])


def test_sparse_runs_blame_nothing_and_a_close_run_settles_it():
    X = uniform(40, 6)
    said = fit_and_warnings(*with_gradient(quick, X))[1]
    assert "too sparse to tell" in said and "one more run close beside" in said
    assert "contradicts" not in said

    X, y, dy = with_gradient(quick, with_a_close_run(X))
    said = fit_and_warnings(X, y, dy)[1]
    assert "too sparse" not in said and "contradicts" not in said
    assert "dy contradicts y" in fit_and_warnings(X, y, dy.flip(0) - dy)[1]


def test_gradients_that_miss_the_trend_of_rough_values_are_still_caught():
    X, y, _ = with_gradient(quick, uniform(60, 3))
    assert "dy contradicts y" in fit_and_warnings(X, y, 0 * X)[1]


@pytest.mark.parametrize("options", [{}, {"solver": "patches"}, {"inducing_points": 40}])
def test_a_wild_gradient_is_named(options):
    X, y, dy = data(30)
    dy[7] *= 1e3
    model, said = fit_and_warnings(X, y, dy, **options)
    assert "wild gradients were left out, in rows 7 (1 in all)" in said
    assert nrmse(model.predict(Xq := uniform(200, 3, seed=1)), wavy(Xq)) < 0.05


def test_each_trial_keeps_a_steep_gradient_only_if_it_predicts_better():
    def spike(x):
        return (-400 * (x - 0.5).square().sum(-1)).exp() + 1e-3 * x[:, 0]

    X = torch.cat([uniform(24, 3), torch.full((1, 3), 0.52, dtype=torch.float64)])
    sound, spoiled = with_gradient(spike, X), with_gradient(wavy, X)
    spoiled[2][7] *= 1e3
    together = gk.fit(*map(torch.stack, zip(sound, spoiled, strict=True)))
    for trial, arrays in enumerate((sound, spoiled)):
        alone = gk.fit(*arrays)
        assert together.wild_gradients[trial] == alone.wild_gradients
        close(together.predict(X + 0.01)[trial], alone.predict(X + 0.01), 1e-2)
    assert together.wild_gradients[1] == 1


def test_a_run_that_would_upset_the_model_has_it_fitted_again():
    def law(x):
        return x[:, 0] * x[:, 1].exp() * x[:, 2] ** 2

    X, Xq = 0.1 + 3 * uniform(30, 3), 0.1 + 3 * uniform(300, 3, seed=1)
    model = gk.fit(*with_gradient(law, X))
    at_zero = with_gradient(law, X.new_tensor([[0, 1, 2]]))
    with pytest.warns(UserWarning, match="do not suit the model.*fitted again"):
        grown = model.condition_on_observations(*at_zero)
    assert nrmse(grown.predict(Xq), law(Xq)) < 0.05
    assert nrmse(model.predict(Xq), law(Xq)) < 1e-6
