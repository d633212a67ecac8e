"""What `fit` says at its end."""

import re

import numpy as np
import pytest

import torch_gekpls as gk
from tests.helpers import data
from torch_gekpls.problems import get_problem


def saved(X, y, dy):
    np.savez("runs.npz", X=X, y=y, dy=dy)


def test_it_ends_with_the_error_the_coverage_and_the_doubts(run):
    saved(*(arrays := data(20)))
    lines = run("fit runs.npz --save m")[1].splitlines()
    _, variance, error = gk.load("m").leave_one_out(noise=True)
    miss, share = map(float, re.search(r"typically (\S+), or (\S+)", lines[-3]).groups())
    assert miss == pytest.approx(error.square().mean().sqrt().item(), rel=0.01)
    assert share == pytest.approx(miss / arrays[1].numpy().std(), rel=0.02)
    assert f"cover {(error.square() < 1.96**2 * variance).double().mean():.0%}" in lines[-2]
    assert lines[-1] == "doubts: none" and "model: auto" in lines


def test_doubts_are_repeated_at_the_end(run):
    X, y, dy = data(8)
    saved(X, y, -dy)
    said = run("fit runs.npz")[1]
    assert re.search(r"\ndoubt: dy contradicts y.*\ndoubt: only 8 runs", said)


@pytest.mark.parametrize("model", ["auto", "kriging", "gekpls"])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_very_few_runs_still_get_a_verdict(run, model, n):
    saved(*data(n))
    status, said = run(f"fit runs.npz --model {model}")
    assert status == 0 and "doubt: only" in said and "nan" not in said


def test_a_named_models_intervals_cover_new_runs(run):
    problem, shares = get_problem("P4"), []
    Xq = problem.sample(300, 9, "random")
    for seed in range(10):  # one design can be far off, as its own runs may show no error
        saved(X := problem.sample(16, seed), *problem.value_and_gradient(X))
        run("fit runs.npz --model kriging --save m")
        for model in (gk.load("m"), gk.Kriging(X, problem(X)).fit()):
            misses = (model.predict(Xq) - problem(Xq)).square() / model.predict_variance(Xq, True)
            shares.append(float((misses < 1.96**2).double().mean()))
    calibrated, plain = np.reshape(shares, (-1, 2)).mean(0)
    assert calibrated > 0.9 and plain < 0.8


def test_suggest_tells_its_pairing(run):
    line = "suggest runs --inputs a,b --output f --gradients df*"
    assert "a <- df/da, b <- df/db" in run(line, runs="a,b,f,df/db,df/da\n1,1,5,-4,0\n")[1]
