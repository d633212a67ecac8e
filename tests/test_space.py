"""A `Space`, its rules and its first designs."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import kstest, qmc

import torch_gekpls as gk
from tests.helpers import close
from torch_gekpls.design import Categorical, Integer, Real, Space, latin_hypercube
from torch_gekpls.optimize import Optimizer

INPUTS = {
    "span": (6, 14),
    "reynolds": Real(3e5, 3e6, log=True),
    "ribs": Integer(2, 6),
    "material": Categorical(["alu", "ti", "steel"]),
}


def box(d):
    return {f"x{i}": (0, 1) for i in range(d)}


def largest_correlation(columns):
    return np.abs(np.corrcoef(np.asarray(columns, float).T) - np.eye(columns.shape[1])).max()


def test_a_design_has_one_run_in_each_slice_and_each_level_equally_often():
    X = latin_hypercube(30, Space(INPUTS), seed=3)
    assert list(X) == list(INPUTS) and X.ribs.dtype.kind == "i"
    for shares in ((X.span - 6) / 8, np.log10(X.reynolds / 3e5)):
        assert sorted((shares * 30).astype(int)) == list(range(30))
    assert X.ribs.value_counts().to_dict() == dict.fromkeys(range(2, 7), 6)
    assert X.material.value_counts().to_dict() == {"alu": 10, "ti": 10, "steel": 10}
    assert X.equals(latin_hypercube(30, Space(INPUTS), seed=3))
    assert not X.equals(latin_hypercube(30, Space(INPUTS), seed=4))


@pytest.mark.parametrize(("n", "d"), [(10, 3), (20, 10), (60, 20)])
def test_its_columns_are_as_uncorrelated_as_scipys(n, d):
    theirs = qmc.LatinHypercube(d, optimization="random-cd", seed=0).random(n)
    assert largest_correlation(latin_hypercube(n, Space(box(d)))) <= largest_correlation(theirs)


@pytest.mark.parametrize(
    "rule",
    ["span - 2*ribs <= 4", "span <= 2 * (ribs + 2)", lambda X: X.span - 2 * X.ribs <= 4],
)
def test_a_design_obeys_a_rule_and_stays_balanced(rule):
    X = latin_hypercube(30, Space(INPUTS, rule))
    assert (X.span - 2 * X.ribs <= 4).all()
    assert set(X.ribs.value_counts()) <= {5, 6, 7} and set(X.material.value_counts()) <= {9, 10, 11}


def test_rare_valid_designs_are_found_and_spread_evenly():
    ordered = " <= ".join(box(12))  # one design in 479 million
    X = latin_hypercube(60, Space(box(12), ordered)).to_numpy()
    assert (np.diff(X) >= 0).all()
    assert kstest(X[:, 3], "beta", (4, 9)).statistic < 0.15  # the fourth of twelve uniform numbers


def test_a_mixture_adds_up():
    X = latin_hypercube(20, Space(box(4) | {"n": Integer(0, 2)}, "x0 + x1 + x2 + x3 + n/10 = 1"))
    close(torch.tensor((X[[*box(4)]].sum(axis=1) + X.n / 10).to_numpy()), torch.ones(20), 1e-12)
    assert X.min().min() >= 0 and X.x0.max() > 0.5 and X.n.nunique() == 3


@pytest.mark.parametrize(
    ("rule", "allowed"),
    [
        ("ribs < 4", [2, 3]),
        ("3 < ribs <= 5", [4, 5]),
        ("-(ribs - 1)/2 >= -1", [2, 3]),
        ("2*ribs = 8", [4]),
        ("ribs ≥ 1e-1*span [m] + 4.5", [6]),
    ],
)
def test_rules_are_read_as_arithmetic(rule, allowed):
    space = Space({"span [m]": (0, 10), "ribs": Integer(2, 6), "e": (0, 1)}, rule)
    designs = pd.DataFrame({"span [m]": 10.0, "ribs": range(2, 7), "e": 0.5})
    assert designs.ribs[space.allows(designs)].tolist() == allowed


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ("span*ribs <= 4", "not linear"),
        ("print(span) <= 1", "not linear"),
        ("span**2 <= 4", "not linear"),
        ("spam <= 4", "names spam"),
        ("material <= 1", "category material"),
        ("span != 7", "must compare"),
        ("span", "no comparison"),
        ("1 <= 2", "limits no input"),
        ("span <= 5", "no design obeys"),
        (lambda X: X.span, "True or False"),
        (lambda X: X.span > 20, "random designs obeys"),
        (4, "text or a function"),
    ],
)
def test_a_bad_rule_is_refused_with_its_cause(rule, cause):
    with pytest.raises(ValueError, match=cause):
        latin_hypercube(5, Space(INPUTS, [rule]))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Real(2, 1), "above high"),
        (lambda: Real(0, 1, log=True), "positive"),
        (lambda: Real(0, np.inf), "finite"),
        (lambda: Integer(0.5, 3), "whole number"),
        (lambda: Categorical("alu"), "a list"),
        (lambda: Categorical(["a", "a"]), "each once"),
        (lambda: Space({"a": ["alu", "ti"]}), "input 'a'"),
        (lambda: Space([(0, 1)]), "dictionary"),
    ],
)
def test_a_bad_input_is_refused_with_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_coding_goes_both_ways():
    space = Space(INPUTS | {"plies": Categorical([2, 4, 8])})
    X = latin_hypercube(9, space)
    coded = space.encode(X[X.columns[::-1]].assign(note="spare"))
    assert space.columns[2:5] == ("ribs", "material=alu", "material=ti")
    assert coded[:, 4].tolist() == (X.material == "ti").tolist()
    assert space.decode(coded).equals(X)
    close(space.encode(X.to_numpy()), coded)
    close(space.encode(X.iloc[2]), coded[2])
    close(space.encode(X.astype({"plies": str})), coded)


def test_bounds_of_two_inputs_warn_only_where_the_other_reading_is_likely():
    pairs, rows = [(0.8, 2), (6, 14)], [[-5, 0], [10, 15]]
    with pytest.warns(UserWarning, match="0.8 to 6, and 2 to 14"):
        assert latin_hypercube(8, pairs)[:, 0].max() > 2
    X = latin_hypercube(8, np.transpose(pairs))
    with pytest.warns(UserWarning, match="row of lower bounds"):
        gk.Kriging(X, X.sum(1), bounds=pairs)
    with pytest.warns(UserWarning, match="a pair for each input"):
        Optimizer([2.5, 7.5], rows)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        X = latin_hypercube(8, rows)
        gk.Kriging(X, X.sum(1), bounds=rows)
        latin_hypercube(8, [(0, 0), (1, 1)])
        Optimizer([1.5, 10], pairs)
