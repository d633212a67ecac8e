import numpy as np
import openmdao.api as om
import pandas as pd
import pytest
from openmdao.utils.assert_utils import assert_check_partials

import torch_gekpls as gk
from tests.helpers import data, two_outputs, uniform, with_gradient
from torch_gekpls.openmdao import SurrogateComp


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def problem_of(model, **options):
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("part", SurrogateComp(model=model, **options), promotes=["*"])
    return problem


@pytest.mark.parametrize("size", [1, 4])
@pytest.mark.parametrize("kind", ["one", "two", "named"])
def test_values_and_partials(size, kind):
    (X, y, dy), Xq = data() if kind == "one" else two_outputs(), uniform(size, 3, seed=1).numpy()
    inputs, outputs = {"x": Xq}, ["y"]
    if kind == "named":
        X = pd.DataFrame(X.numpy(), columns=["span", "dv.t[0]", "Mach number"])
        y = pd.DataFrame(y.numpy(), columns=(outputs := ["lift", "drag"]))
        inputs = dict(zip(["span", "dv_t_0", "Mach_number"], Xq.T, strict=True))
    model = gk.GEKPLS(X, y, dy, kernel="matern52", noise=1e-3)
    problem = problem_of(model, vec_size=size).setup(force_alloc_complex=True)
    for name, value in inputs.items():
        problem.set_val(name, value.reshape(problem[name].shape))
    problem.run_model()
    found = np.stack([problem[name] for name in outputs], -1)
    np.testing.assert_allclose(found.ravel(), model.predict(Xq).ravel())
    for method in ({"form": "central", "step": 1e-4}, {"method": "cs"}):
        checked = problem.check_partials(out_stream=None, **method)
        assert_check_partials(checked, atol=1e-4, rtol=1e-4)


def test_a_driver_finds_the_minimum():
    arrays = with_gradient(lambda x: (x - 0.3).square().sum(-1).log1p(), uniform(20, 3))
    problem = problem_of(gk.fit(*arrays))
    problem.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    problem.model.add_design_var("x", lower=0, upper=1)
    problem.model.add_objective("y")
    problem.setup().run_driver()
    np.testing.assert_allclose(problem["x"], 0.3, atol=0.01)


@pytest.mark.parametrize("trials", [(1,), (2,)])
def test_a_batch_of_trials_is_refused(trials):
    with pytest.raises(ValueError, match="batch of trials"):
        problem_of(gk.GEKPLS(*data(trials=trials))).setup()
