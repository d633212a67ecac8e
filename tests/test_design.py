"""First designs, next runs, and the command for both."""

import io
from functools import cache

import pandas as pd
import pytest
import torch
from scipy.optimize import Bounds

import torch_gekpls as gk
from tests.helpers import FITTED, data, two_outputs, uniform, wavy, with_gradient
from torch_gekpls.cli import main
from torch_gekpls.design import latin_hypercube, next_runs
from torch_gekpls.problems import get_problem, nrmse

BOX = [[0.0] * 3, [1.0] * 3]


@cache
def fitted():
    return gk.fit(*data(10), BOX)


def test_a_hypercube_has_a_run_in_every_slice_and_is_that_of_the_problems():
    bounds = torch.tensor([[-2.0, 5, 1e6], [2, 5, 2e6]], dtype=torch.float64)
    X = latin_hypercube(9, bounds, seed=4)
    slices = (9 * (X - bounds[0]) / (bounds[1] - bounds[0]))[:, ::2].long().sort(0).values
    assert slices.T.tolist() == [[*range(9)]] * 2
    assert (X[:, 1] == 5).all()
    assert torch.equal(X, latin_hypercube(9, Bounds(*bounds.numpy()), seed=4))
    problem = get_problem("P4")
    assert torch.equal(latin_hypercube(7, problem.bounds, 2), problem.sample(7, 2))
    assert latin_hypercube(1, [0, 1]).shape == (1, 1)


@pytest.mark.parametrize(
    ("count", "bounds", "message"),
    [
        (0, BOX, "count must be"),
        (10**9, BOX, "count must be"),
        (3, [[0, 1]] * 3, "pass bounds.T"),
        (3, BOX[::-1], "bounds is reversed"),
        (3, [[0, 0], [1, torch.inf]], "bounds has inf"),
        (3, [], "bounds has shape"),
    ],
)
def test_bad_bounds_and_counts_are_named(count, bounds, message):
    with pytest.raises(ValueError, match=message):
        latin_hypercube(count, bounds)


@pytest.mark.parametrize("name", ["direct", "kriging"])
def test_each_pick_lowers_the_summed_variance_most(name):
    model, options = FITTED[name](*data(6 if name == "direct" else 15)), uniform(14, 3, seed=2)

    def after(model, x):
        arrays = with_gradient(wavy, x[None])
        return model.condition_on_observations(*arrays[: 2 + (name == "direct")])

    chosen = next_runs(model, 3, candidates=options)
    for x in chosen:
        left = torch.stack([after(model, z).predict_variance(options).sum() for z in options])
        assert torch.equal(x, options[left.argmin()])
        model = after(model, x)
    again = next_runs(
        FITTED[name](*data(6 if name == "direct" else 15)),
        2,
        candidates=options[1:],
        pending=options[0],
    )
    assert not (again == options[0]).all(1).any()


def test_its_runs_beat_random_ones_and_a_seed_repeats_them():
    new, Xq = next_runs(fitted(), 8), uniform(500, 3, seed=1)

    def error(X):
        return nrmse(
            fitted().condition_on_observations(*with_gradient(wavy, X)).predict(Xq), wavy(Xq)
        )

    assert (
        error(new)
        < 0.8 * torch.stack([error(uniform(8, 3, seed=s)) for s in range(5, 10)]).median()
    )
    with torch.device("meta"):
        assert torch.equal(next_runs(fitted(), 8), new)
    assert not torch.equal(next_runs(fitted(), 8, seed=1), new)


def test_it_keeps_within_bounds_and_away_from_pending_runs():
    first = next_runs(fitted(), 3)
    assert torch.cdist(next_runs(fitted(), 3, pending=first), first).min() > 0.2
    box = torch.tensor([[0.5, 0.2, 2], [0.6, 0.2, 3]], dtype=torch.float64)
    inside = next_runs(fitted(), 4, bounds=box)
    assert ((box[0] <= inside) & (inside <= box[1])).all()


@pytest.mark.parametrize("name", ["gekpls", "matrix-free", "patches", "inducing", "auto-values"])
def test_every_solver_fills_a_gap_for_all_outputs(name, device):
    X, y, dy = (part.to(device) for part in two_outputs(40))
    kept = X[:, 0] < 0.6
    new = next_runs(FITTED[name](X[kept], y[kept], dy[kept]), 3, bounds=BOX)
    assert new.device == X.device
    assert (new[:2, 0] > 0.6).all()
    assert torch.pdist(new).min() > 0.1


def test_a_model_without_error_still_gets_distinct_runs():
    model = gk.fit(*with_gradient(lambda x: x.sum(-1), uniform(8, 3)))
    assert torch.pdist(next_runs(model, 5)).min() > 0.02


def test_bad_requests_are_named():
    X = data(10)[0]
    for model, options, message in (
        (
            fitted(),
            {"count": 2, "candidates": torch.cat([X, X[:1] / 2, X[:1] / 2])},
            "only 1 of the 12",
        ),
        (fitted(), {"candidates": X[:, :2]}, "candidates has shape"),
        (fitted(), {"pending": X * torch.nan}, "pending has NaN"),
        (fitted(), {"bounds": [[0, 0], [1, 1]]}, "bounds has shape"),
        (fitted(), {"count": 10**9}, "count must be"),
        (gk.Kriging(*data()[:2]), {}, "not been fitted"),
        (gk.Kriging(*data(trials=(2,))[:2]), {}, "batch of trials"),
        ("model.gk", {}, "model must be"),
    ):
        with pytest.raises(ValueError, match=message):
            next_runs(model, **options)


def test_the_command_writes_first_designs_and_next_ones(tmp_path, capsys):
    def design(*flags):
        assert main(["design", *map(str, flags)]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out), float_precision="round_trip")

    first = design("--bounds", "span=8:12", "sweep=-1:1", "--count", 6)
    assert [*first] == ["span", "sweep"]
    assert first.to_numpy().tolist() == latin_hypercube(6, [[8, -1], [12, 1]]).tolist()
    assert [*design("--inputs", 3, "--bounds", "0:1", "x2=4:5")] == ["x1", "x2", "x3"]
    assert design("--bounds", "0:1", "4:5").x2[0] > 4
    model = gk.Kriging(first, first.span * first.sweep**2).fit()
    model.save(path := tmp_path / "model.gk")
    assert design(path, "--count", 2).to_numpy().tolist() == next_runs(model, 2).tolist()
    assert design(path, "--bounds", "span=20:21").span[0] > 20
    (first + 0.1)[["sweep", "span"]].to_csv(tmp_path / "options.csv", index=False)
    (first + 0.1)[:5].to_csv(tmp_path / "pending.csv", index=False)
    last = design(
        path, "--candidates", tmp_path / "options.csv", "--pending", tmp_path / "pending.csv"
    )
    assert last.span[0] == pytest.approx(first.span[5] + 0.1)
    for flags in (
        [],
        ["--bounds", "a=0:"],
        ["--bounds", "0:1", "--pending", "x"],
        [str(path), "--bounds", "z=0:1"],
    ):
        assert main(["design", *flags]) == 1
