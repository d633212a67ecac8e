"""More evidence never does much harm, and how it is written down does not matter."""

from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_gekpls as gk
from tests.helpers import uniform
from tests.properties.drawing import KINDS, LOWER, Problem, coarse_model, fitted, for_kind, problems

pytestmark = pytest.mark.filterwarnings("ignore")
AUTOMATIC = [kind for kind in KINDS if kind != "named"]


def assert_not_much_worse(error, other):
    """Errors under 1% of the spread are no harm."""
    assert error < 2 * other + 0.01


def joined(first, second):
    return tuple(map(torch.cat, zip(first, second, strict=True)))


def assert_refit_is_as_good(kind, problem, first, added):
    refitted = fitted(kind, problem, first).condition_on_observations(*added).fit()
    fresh = fitted(kind, problem, joined(first or problem.runs(), added))
    assert_not_much_worse(problem.error_of(refitted), problem.error_of(fresh))


@pytest.mark.parametrize("kind", ["named", "network"])  # the others start afresh
@given(problem=problems, count=st.integers(1, 12))
def test_a_refit_is_as_good_as_a_fresh_fit(kind, problem, count):
    problem = for_kind(kind, problem)
    assert_refit_is_as_good(kind, problem, None, problem.runs(problem.points(count, 1)))


@pytest.mark.parametrize("kind", AUTOMATIC)
@pytest.mark.parametrize("problem", [Problem("ridge", 3, 18, 0)])
def test_a_refit_sets_aside_a_wild_gradient(kind, problem):
    problem = for_kind(kind, problem)
    added = problem.runs(problem.points(3, 1))
    added[2][-1] *= 1e3
    assert_refit_is_as_good(kind, problem, problem.runs(), added)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("problem", [Problem("wavy", 2, 24, 0)])
def test_a_refit_takes_in_runs_far_beyond_the_first(kind, problem):
    problem = for_kind(kind, problem)
    near = problem.runs(0.55 + 0.1 * problem.points())
    assert_refit_is_as_good(kind, problem, near, problem.runs(problem.points(9, 1)))


def assert_added_run_is_harmless(kind, problem, X):
    model = fitted(kind, problem)
    grown = model.condition_on_observations(*problem.runs(X))
    assert_not_much_worse(problem.error_of(grown), problem.error_of(model))


@pytest.mark.parametrize("kind", KINDS)
@given(problem=problems, place=st.sampled_from(["anywhere", "beside a run", "in a corner"]))
def test_a_correct_added_run_never_ruins_a_model(kind, problem, place):
    X = {
        "anywhere": problem.points(1, 1),
        "beside a run": problem.points()[:1] + 1e-7,
        "in a corner": LOWER + (problem.points(1, 1) - LOWER).round(),
    }[place]
    assert_added_run_is_harmless(kind, for_kind(kind, problem), X)


@pytest.mark.parametrize("kind", KINDS)
def test_one_outside_the_range_of_a_logarithm_costs_at_most_the_logarithm(kind):
    problem = for_kind(kind, Problem("power law", 3, 30, 0))
    added = problem.runs(torch.tensor([[0, 0.5, 0.9]], dtype=torch.float64))
    assert problem.error_of(fitted(kind, problem).condition_on_observations(*added)) < 0.05


@pytest.mark.parametrize("kind", KINDS)
@given(problem=problems, seed=st.integers(0, 99))
def test_units_and_the_order_of_inputs_do_not_matter(kind, problem, seed):
    problem = for_kind(kind, problem)
    draws = uniform(problem.d + 1, seed=seed)
    units, unit, order = 10 ** (12 * draws[1:] - 6), 10 ** (12 * draws[0] - 6), draws[1:].argsort()

    def converted(X, y, dy):
        return (X * units)[:, order], y * unit, (dy * unit / units)[..., order]

    coarse = partial(coarse_model, *converted(*problem.coarse_runs()))
    model = KINDS[kind](converted(*problem.runs()), coarse)
    error = problem.error(model.predict((problem.queries * units)[:, order]) / unit)
    assert error == pytest.approx(problem.error_of(fitted(kind, problem)), rel=0.25, abs=1e-3)


@pytest.mark.parametrize("kind", AUTOMATIC)
@given(problem=problems)
def test_gradients_never_do_much_harm(kind, problem):
    problem = for_kind(kind, problem)
    alone = fitted(kind, problem, problem.runs()[:2])
    assert_not_much_worse(problem.error_of(fitted(kind, problem)), problem.error_of(alone))


@pytest.mark.parametrize("sloped", [True, False])
@given(problem=problems, other=problems, n=st.sampled_from([8, 5, 16]))
def test_a_coarse_model_never_does_much_harm_even_of_another_function(sloped, problem, other, n):
    runs = problem.runs(problem.points(n))[: 2 + sloped]
    coarse = gk.fit(*problem.runs(problem.points(30, 7), other.values), network=False)
    errors = [problem.error_of(gk.fit(*runs, low_fidelity=level)) for level in (coarse, None)]
    assert_not_much_worse(*errors)


@pytest.mark.parametrize("kind", KINDS)
@given(problem=problems, count=st.integers(1, 30))
def test_more_runs_never_do_much_harm(kind, problem, count):
    problem = for_kind(kind, problem)
    more = joined(problem.runs(), problem.runs(problem.points(count, 1)))
    errors = [problem.error_of(fitted(kind, problem, runs)) for runs in (more, None)]
    assert_not_much_worse(*errors)
