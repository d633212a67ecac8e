"""Problems and kinds of model for Hypothesis to draw."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache

import torch
from hypothesis import strategies as st

import torch_gekpls as gk
from tests.helpers import uniform, wavy

# Of positive inputs. Each leads `gk.fit` to other choices.
FUNCTIONS = {
    "wavy": wavy,
    "ridge": lambda x: (4 * x.mean(-1)).sin(),
    "power law": lambda x: x[..., 0] * x[..., 1].exp() * x[..., -1] ** 2,
    "bump": lambda x: (-6 * (x - 0.6).square().mean(-1)).exp(),
    "bowl": lambda x: (x - 0.4).square().sum(-1) + 0.1 * x[..., 0] ** 3,
    "front": lambda x: (4 * (x[..., 0] - x[..., 1])).tanh() + x[..., -1],
}
LOWER = 0.1  # the designs lie between this and one more
FIELD = torch.linspace(0, 1, 13, dtype=torch.float64)


@dataclass(frozen=True)
class Problem:
    """One function, or a tuple of them as the trials or the outputs of a batch."""

    names: str | tuple[str, ...]
    d: int
    n: int
    seed: int
    as_outputs: bool = False
    is_field: bool = False

    def members(self):
        return [replace(self, names=name, as_outputs=False) for name in self.names]

    def points(self, n=None, draw=0):
        return LOWER + uniform(n or self.n, self.d, seed=100 * draw + self.seed)

    def values(self, X):
        if isinstance(self.names, tuple):
            return torch.stack([x.values(X) for x in self.members()], -1 if self.as_outputs else 0)
        y = FUNCTIONS[self.names](X)
        return y[..., None] * (1 + FIELD * X[..., :1]) if self.is_field else y

    def runs(self, X=None, function=None):
        X, function = self.points() if X is None else X, function or self.values
        y = function(X)
        # Each run depends on its own point alone, so one direction serves them all.
        axes = torch.eye(self.d, dtype=X.dtype)
        dy = torch.stack([torch.func.jvp(function, (X,), (e.expand_as(X),))[1] for e in axes], -1)
        has_trials = isinstance(self.names, tuple) and not self.as_outputs
        return X.expand(len(self.names), -1, -1) if has_trials else X, y, dy

    def coarse_runs(self):
        """Many runs, of the same shape with another size."""
        return self.runs(self.points(2 * self.n, 7), lambda X: 0.8 * self.values(1.05 * X))

    @property
    def queries(self):
        return self.points(300, draw=9)

    def error(self, predicted):
        """NRMSE at the queries, of one function; of a field, over its outputs."""
        truth = self.values(self.queries)
        return float(((predicted - truth) / truth.std(0)).square().mean().sqrt())

    def error_of(self, model):
        return self.error(model.predict(self.queries))


# Each fits runs, given what makes a coarse model.
KINDS = {
    "named": lambda runs, _: gk.DirectGEK(*runs, kernel="matern52").fit(),
    "automatic": lambda runs, _: gk.fit(*runs, network=False),
    "network": lambda runs, _: gk.fit(*runs, network=True),
    "field": lambda runs, _: gk.fit(*runs, network=False),
    "two-level": lambda runs, coarse: gk.fit(*runs, low_fidelity=coarse(), network=False),
    "patches": lambda runs, _: gk.fit(*runs, solver="patches", network=False),
    "inducing": lambda runs, _: gk.fit(*runs, inducing_points=40, network=False),
}


def for_kind(kind, problem):
    return replace(problem, is_field=kind == "field")


def coarse_model(*runs):
    return gk.DirectGEK(*runs).fit().calibrate()


@cache
def _coarse_model(problem):
    return coarse_model(*problem.coarse_runs())


@cache
def _first_model(kind, problem):
    return fitted(kind, problem, problem.runs())


def fitted(kind, problem, runs=None):
    """On the problem's own runs by default, which many tests share."""
    if runs is None:
        return deepcopy(_first_model(kind, problem))
    return KINDS[kind](runs, lambda: _coarse_model(problem))


# Hypothesis mixes larger integers from the source code into its draws, so these stay below 100.
_NAMES = st.sampled_from(list(FUNCTIONS))
_SIZES = st.integers(2, 4), st.sampled_from([18, 12, 30]), st.integers(0, 99)
problems = st.builds(Problem, _NAMES, *_SIZES)
