"""Counts, materials, rules and objectives from the shell."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest

import torch_gekpls as gk
from torch_gekpls.cli import main
from torch_gekpls.design import Categorical, Integer, Real, Space, latin_hypercube

BOUNDS = "--bounds span=6:14 re=3e5:3e6:log ribs=2..6 coat=none/wax/paint"
RULE = "--constraints 'span-2*ribs<=4'"
RUNS = "runs.csv --inputs span re ribs coat --output drag --gradients 'ddrag*'"
SPACE = Space(
    {
        "span": (6, 14),
        "re": Real(3e5, 3e6, log=True),
        "ribs": Integer(2, 6),
        "coat": Categorical(["none", "wax", "paint"]),
    },
    ["span-2*ribs<=4"],
)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """It gives the status, the table that was written, and the messages."""
    monkeypatch.chdir(tmp_path)
    X = latin_hypercube(18, SPACE)
    friction = X.coat.map({"none": 1.2, "wax": 1.0, "paint": 1.1}).astype(float) * X.re**-0.2
    X["drag"], X["mass"] = 900 / X.span**2 + 9 * X.span * friction, X.span * (1 + X.ribs / 10)
    X["ddrag/dspan"], X["ddrag/dre"] = (
        9 * friction - 1800 / X.span**3,
        -1.8 * X.span * friction / X.re,
    )
    X["dmass/dspan"], X["dmass/dre"] = 1 + X.ribs / 10, 0.0
    X.to_csv("runs.csv", index=False)

    def run(line):
        status, (out, err) = main(shlex.split(line)), capsys.readouterr()
        is_table = not status and not line.startswith("fit")
        return status, pd.read_csv(io.StringIO(out)) if is_table else out, err

    return run


def test_first_designs_are_those_of_the_space(command):
    _, designs, _ = command(f"design {BOUNDS} {RULE} --count 9 --seed 2")
    pd.testing.assert_frame_equal(designs, latin_hypercube(9, SPACE, 2))


def test_a_study_goes_from_its_space_to_its_front(command):
    both = "runs.csv --inputs span re ribs coat --output drag mass --gradients 'ddrag*' 'dmass*'"
    status, _, err = command(f"fit {both} {BOUNDS} {RULE} --save m.gk --plot check.png")
    assert not status and "no derivative" not in err and gk.load("m.gk").space == SPACE

    _, predicted, _ = command("predict m.gk runs.csv --gradients")
    runs = pd.read_csv("runs.csv")
    assert predicted.coat.equals(runs.coat) and "ddrag/dribs" not in predicted
    np.testing.assert_allclose(predicted["ddrag/dre"], runs["ddrag/dre"], rtol=1e-2)

    _, designs, err = command(
        "design m.gk --minimize drag mass --count 3 --front f.csv --plot f.png"
    )
    assert SPACE.allows(designs).all() and (designs.coat == "wax").all()
    front = pd.read_csv("f.csv")
    assert front.drag.is_monotonic_increasing and front.mass.is_monotonic_decreasing
    assert f"{len(front)} of the 18 runs" in err

    narrower = "--bounds coat=paint/none ribs=3:4 --constraints 'mass<=12' 're<=1e6'"
    _, designs, err = command(f"design m.gk --minimize drag {narrower} --pending runs.csv")
    *numbers, coat = designs.loc[0]
    assert numbers == pytest.approx([12 / 1.3, 1e6, 3], rel=0.01) and coat == "paint"
    assert "best: span = " in err


def test_words_are_levels_without_any_flag(command):
    assert not command(f"fit {RUNS} --save m.gk --model gekpls")[0]
    _, designs, _ = command("design m.gk --count 4")
    assert designs.ribs.dtype.kind == "i" and set(designs.coat) <= {"none", "wax", "paint"}
    pd.read_csv("runs.csv").assign(coat="oil").to_csv("other.csv")
    assert "coat = 'oil'" in command("predict m.gk other.csv")[2]


def test_suggest_keeps_to_a_rule_with_the_others_fixed(command):
    ranges = "--bounds span=6:14 re=3e5:3e6:log"
    for free in ("ribs=2..6 coat=wax", "ribs=3..3", "coat=wax"):
        status, _, err = command(f"suggest {RUNS} {ranges} {free}")
        assert status and "design --minimize" in err
    ribs = pd.read_csv("runs.csv").query("coat == 'wax'").ribs.iloc[0]
    line = f"suggest {RUNS} {ranges} ribs={ribs}:{ribs} coat=wax --count 3"
    _, designs, err = command(f"{line} --constraints 'span+ribs<={ribs + 7}'")
    assert list(designs) == [*SPACE.inputs] and "left out" in err
    assert (designs.span <= 7 + 1e-9).all() and (designs.ribs == ribs).all()
    assert (designs.coat == "wax").all()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("design --bounds a=0:1:log", "must be positive"),
        ("design --bounds a=2.5..3", "ribs=2..6"),
        ("design --bounds a=0:1 --constraints 'a*a<=1'", "not linear"),
        ("design --bounds a=0:1 --minimize y", "need a model"),
        (f"fit {RUNS} --bounds coat=wax/paint", "coat = 'none'"),
        (f"fit {RUNS} --bounds coat=0:1", "has the levels"),
        (f"fit {RUNS} --constraints 'drag<=3'", "names drag"),
    ],
)
def test_a_mistake_is_named(command, line, cause):
    status, _, err = command(line)
    assert status == 1 and cause in err
