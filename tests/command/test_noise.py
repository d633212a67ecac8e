"""`fit --noise`, `--gradient-noise` and `--explain`."""

import pandas as pd
import pytest
import torch

import torch_gekpls as gk
from tests.helpers import close, two_outputs, uniform
from torch_gekpls.models.surrogate import current

FIT = "fit runs.csv --inputs a b --outputs lift drag --gradients 'dlift*' 'ddrag*' --save m"
X, Y, DY = two_outputs(8, 2)
SPREADS = 0.01 * uniform(8, 6, seed=5)


def table(**changes):
    names = "a b lift drag dlift_a dlift_b ddrag_a ddrag_b"
    names += " sd_drag sd_lift s_dlift_b s_dlift_a s_ddrag_a s_ddrag_b"
    frame = pd.DataFrame(torch.column_stack([X, Y, DY.flatten(1), SPREADS]), columns=names.split())
    return {"runs.csv": frame.assign(**changes).to_csv(index=False)}


def test_deviations_are_paired_by_name_and_squared(run):
    status, said = run(f"{FIT} --noise 'sd_*' --gradient-noise 's_d*' --explain", **table())
    assert status == 0 and "noise: lift <- sd_lift, drag <- sd_drag" in said
    assert "== The choices for drag ==" in said and "Chosen: " in said
    runs = current(gk.load("m")).runs
    close(runs.noise, SPREADS[:, [1, 0]].T.square())
    close(runs.gradient_noise, SPREADS[:, [3, 2, 4, 5]].view(8, 2, 2).transpose(0, 1).square())


def test_a_named_model_takes_one_column_for_all_of_a_gradient(run):
    flags = "--model direct-gek --gradient-noise sd_lift sd_drag --holdout 0.25"
    assert run(f"{FIT} {flags}", **table())[0] == 0
    runs = current(gk.load("m")).runs
    rows = torch.cdist(runs.X[0], X).argmin(1)
    close(runs.gradient_noise[1], SPREADS[rows, :1].square().expand(-1, 2))


@pytest.mark.parametrize(
    ("flags", "changes", "message"),
    [
        ("--noise sd_lift", {}, "needs a column for each of lift, drag"),
        ("--noise a sd_drag", {}, "selects a, which another flag selects too"),
        ("--noise 'sd_*'", {"sd_lift": [0.1, -1] * 4}, "has none in line 3, 5"),
        ("--noise 'sd_*'", {"sd_lift": [0.1] * 7 + [None]}, "has none in line 9"),
    ],
)
def test_wrong_columns_are_named(run, flags, changes, message):
    status, said = run(f"{FIT} {flags}", **table(**changes))
    assert status == 1 and message in said
