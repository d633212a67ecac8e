import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.optimize.test_minimize import BALL, START, bowl, slsqp
from torch_gekpls import cli

BOX = [(-2, 2)] * 4
NAMES = ["a", "b", "c", "d"]
SUGGEST = "suggest runs.csv --inputs a,b,c,d --output gain --gradients dgain* dmass* --maximize"


def write_runs(X):
    rows = [[*x, -bowl(x)[0], x @ x, *-bowl(x)[1], *2 * x] for x in X]
    slopes = [f"d{output}/d{name}" for output in ("gain", "mass") for name in NAMES]
    frame = pd.DataFrame(rows, columns=[*NAMES, "gain", "mass", *slopes]).astype(object)
    frame.iloc[2:3, 4:] = "diverged"
    frame.to_csv("runs.csv", index=False)


@pytest.mark.parametrize("count", [1, 3])
def test_suggest_leads_a_table_to_the_optimum(count, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X, flags = START[None], f" --bounds -2:2 a=:0.3 --constraint mass<=1 --count {count}"
    for _ in range(25):
        write_runs(X)
        assert cli.main((SUGGEST + flags).split()) == 0
        printed = capsys.readouterr()
        new = pd.read_csv(io.StringIO(printed.out), dtype=str).astype(float)
        assert [*new] == NAMES and len(new) in (0, count)
        if not len(new):
            break
        X = np.r_[X, new]
    least = slsqp(bowl, START, constraints=BALL, bounds=[(None, 0.3), *BOX[1:]]).fun
    assert "done: converged" in printed.err and "count as failed (lines 4)" in printed.err
    assert float(printed.err.split("gain = ")[1].split(",")[0]) == pytest.approx(-least)
    assert X[:, 0].max() == 0.3 and len(np.unique(X, axis=0)) == len(X)
    assert cli.main(f"{SUGGEST}{flags} --plot runs.png -o next.csv".split()) == 0
    assert Path("runs.png").stat().st_size and Path("next.csv").read_text() == "a,b,c,d\n"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--constraint mass", "expected a rule"),
        ("--constraint mass<=heavy", "not a number"),
        ("--constraint mass<=1 mass>=2", "allows no value of mass"),
        ("--constraint mass<=1 --bounds z=0:1", "the inputs are a, b, c, d"),
        ("--constraint mass<=1 --bounds 1:0", "above its upper"),
        ("--constraint mass<=1 --global", "finite lower and upper bound"),
        ("--output mass", "it needs one"),
        ("--count 0", "--count must"),
    ],
)
def test_suggest_names_a_bad_flag(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_runs(START[None])
    assert cli.main(f"{SUGGEST} {flags}".split()) == 1
    assert message in capsys.readouterr().err
