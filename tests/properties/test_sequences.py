"""Every kind of model, through any sequence of what a user does with one."""

import copy
import pickle
import tempfile
from pathlib import Path

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import torch_gekpls as gk
from tests.helpers import close
from tests.properties.drawing import KINDS, Problem, fitted, for_kind, problems

pytestmark = pytest.mark.filterwarnings("ignore")
# Below this error, round-off alone moves a search: other units change it by a third.
FLOOR = 1e-3


def saved(model):
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder) / "model.gk")
        return gk.load(Path(folder) / "model.gk")


COPIES = {"save": saved, "copy": copy.deepcopy, "pickle": lambda x: pickle.loads(pickle.dumps(x))}
steps = st.lists(st.sampled_from(["add", "refit", *COPIES, "export"]), min_size=2, max_size=4)


def through(sequence, model, problem):
    """The model after each step. Those that only copy it must change no prediction."""
    Xq = problem.queries[:20]
    for number, step in enumerate(sequence, 1):
        if step == "add":
            model = model.condition_on_observations(*problem.runs(problem.points(3, number)))
        elif step == "refit":
            model = model.fit()
        elif step == "export":
            exported = torch.export.export(model.as_module(), (Xq,)).module()
            close(exported(Xq), model.predict(Xq), 1e-5)
        else:
            before, model = model, COPIES[step](model)
            close(model.predict(Xq), before.predict(Xq), 1e-5)
            deviations = [x.predict_variance(Xq).sqrt() for x in (model, before)]
            torch.testing.assert_close(*deviations, rtol=0.01, atol=1e-5)
        yield model


@pytest.mark.parametrize("kind", KINDS)
@given(problem=problems, sequence=steps)
@example(problem=Problem("bump", 3, 24, 1), sequence=["add", "save", "refit", "add", "export"])
def test_no_sequence_of_correct_steps_spoils_a_model(kind, problem, sequence):
    problem = for_kind(kind, problem)
    model = fitted(kind, problem)
    first = problem.error_of(model)
    for later in through(sequence, model, problem):
        assert problem.error_of(later) < 2 * first + 10 * FLOOR


def assert_as_if_alone(kind, batch, sequence):
    def errors(problem):
        model = fitted(kind, problem)
        predictions = [model.predict(problem.queries)]
        return predictions + [x.predict(problem.queries) for x in through(sequence, model, problem)]

    together = torch.stack(errors(batch)).movedim(-1 if batch.as_outputs else 1, 0)
    for problem, own in zip(batch.members(), together, strict=True):
        for in_batch, alone in zip(own, errors(problem), strict=True):
            assert problem.error(in_batch) == pytest.approx(problem.error(alone), 0.25, FLOOR)


# `gk.fit` takes any batch apart in one way, so each kind needs only one of the two shapes. The
# kinds whose numerics work on the whole batch have both. Fields have a test of their own.
@pytest.mark.parametrize(
    ("kind", "as_outputs"),
    [("network", False), ("two-level", True)]
    + [(kind, shape) for kind in ("named", "patches", "inducing") for shape in (False, True)],
)
def test_a_member_of_a_batch_gets_what_it_would_get_alone(kind, as_outputs):
    batch = Problem(("wavy", "power law"), 2, 18, 0, as_outputs)
    assert_as_if_alone(kind, batch, ["add", "refit" if as_outputs else "save"])
