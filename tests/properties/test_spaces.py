"""How a space is written down does not matter, whatever the kind of model."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given

import torch_gekpls as gk
from tests.properties.drawing import LOWER, problems
from torch_gekpls.design import Categorical, Integer, Space, latin_hypercube, next_runs

pytestmark = pytest.mark.filterwarnings("ignore")
FACTORS = {"alu": 1.0, "ti": 1.4, "steel": 0.7}


def space_of(problem, levels=tuple(FACTORS)):
    reals = {f"x{i}": (LOWER, LOWER + 1) for i in range(problem.d)}
    others = {"ribs": Integer(1, 4), "material": Categorical(levels)}
    return Space(reals | others, ["x0 + 0.1*ribs <= 1.3"])


def results(problem, designs):
    _, y, dy = problem.runs(torch.tensor(designs.iloc[:, : problem.d].to_numpy()))
    factor = torch.tensor(designs.material.map(FACTORS).to_numpy(float))
    return factor * y + 0.1 * torch.tensor(designs.ribs.to_numpy()), factor[:, None] * dy


@given(problems)
def test_the_order_of_the_levels_and_of_a_querys_columns_does_not_matter(problem):
    space = space_of(problem)
    X, asked = latin_hypercube(24, space, problem.seed), latin_hypercube(100, space, 100)
    errors = []
    for written in (space, space_of(problem, ("steel", "alu", "ti"))):
        model = gk.fit(X, *results(problem, X), written, network=False)
        actual, predicted = results(problem, asked)[0], model.predict(asked)
        assert torch.equal(model.predict(asked.iloc[:, ::-1]), predicted)
        errors.append(float((predicted - actual).std() / actual.std()))
    assert max(errors) < 2 * min(errors) + 0.01


@pytest.mark.parametrize("solver", ["dense", "matrix-free", "patches", "inducing"])
def test_next_runs_are_valid_and_new_with_any_solver_and_default_device(solver):
    space = Space(
        {"x": (0, 1), "ribs": Integer(1, 4), "material": Categorical([*FACTORS])},
        ["x + ribs <= 4.5"],
    )
    X = latin_hypercube(18, space)
    factor = X.material.map(FACTORS).to_numpy(float)
    y, dy = factor * (X.x - 0.3) ** 2 + 0.1 * X.ribs, 2 * factor * (X.x - 0.3)
    with torch.device("meta"):  # a tensor that is made without the runs' device would fail
        model = gk.fit(X, y.to_numpy(), dy.to_numpy()[:, None], space, solver=solver)
        new = pd.concat([next_runs(model, 2), next_runs(model, 2, minimize=0)])
    assert space.allows(new).all() and not pd.concat([X, new[2:]]).duplicated().any()


def test_a_categorical_of_numbers_is_read_as_numbers():
    X = pd.DataFrame({"gauge": pd.Categorical(["1", "2", "4", "2", "1", "4"]), "x": np.arange(6.0)})
    model = gk.Kriging(X, X.gauge.astype(float) + X.x).fit()
    assert model.space is None and model.predict([[3.0, 1.0]]).isfinite().all()
