"""The factor that takes the values last, against the plain dense solver."""

import pytest
import torch

import torch_gekpls as gk
from tests.helpers import close, data, uniform
from torch_gekpls.models.surrogate import current
from torch_gekpls.solvers import slope_factor
from torch_gekpls.solvers.dense import DenseSolver


@pytest.mark.parametrize("panel", [7, 300])
@pytest.mark.parametrize("kind", ["whole", "gaps", "values"])
def test_it_gives_the_same_posterior_and_held_out_errors(kind, panel, monkeypatch):
    monkeypatch.setattr(slope_factor, "_PANEL", panel)
    X, y, dy = data(14, trials=(2,))
    if kind == "gaps":
        dy[0, 2] = dy[1, 3, 0] = torch.nan
    options = {"kernel": "matern52", "trend": "linear", "noise": 1e-4}
    model = gk.Kriging(X, y, **options) if kind == "values" else gk.DirectGEK(X, y, dy, **options)
    state, x = current(model), uniform(2, 5, 3, seed=1)
    system = state.observations, state.fit.process()
    plain = DenseSolver.solve(*system)
    ours = DenseSolver.after(slope_factor.SlopeFactor.of(*system), *system)
    close(ours.mean.values(x), plain.mean.values(x), 1e-7)
    close(ours.covariance(x[:, None]), plain.covariance(x[:, None]), 1e-6)
    for some, every in zip(ours.held_out(enough=4), plain.held_out(), strict=True):
        assert some.isfinite().sum(1).tolist() == [4, 4]
        close(some[some.isfinite()], every[some.isfinite()], 1e-6)
