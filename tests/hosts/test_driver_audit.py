"""`GEKDriver` beside `ScipyOptimizeDriver`, and what it reports and records."""

import numpy as np
import openmdao.api as om
import pytest

from torch_gekpls.openmdao import GEKDriver

METRES = {"m": 1.0, "cm": 0.01, "ft": 0.3048, "km": 1000.0}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_random_terms(random, **limits):
    """Limits in metres, in any unit, and scaled so that SLSQP can still solve the problem."""
    unit = str(random.choice([*METRES]))
    size, terms = METRES[unit], {"units": unit}
    terms |= {side: limit / size for side, limit in limits.items()}
    factor = random.uniform(0.3, 3)
    scalings = [
        {"ref": factor / size},
        {"ref0": -1 / size, "ref": factor / size},
        {"scaler": factor * size, "adder": 0.5 / size},
    ]
    return terms | scalings[random.integers(3)]


def generated(seed, driver):
    """A convex problem, in which zero is feasible."""
    random, problem = np.random.default_rng(seed), om.Problem(driver=driver, reports=False)
    metres = {"units": "m"}
    inputs = {"a": {"val": np.full(3, 0.1)} | metres, "b": {"val": np.full(2, 0.1)} | metres}
    parts = {
        "f = sum((a - p)**2) + sum((b - q)**2) + 0.1 * sum(a**4)": {
            "f": metres,
            "p": random.uniform(1, 3, 3),
            "q": random.uniform(1, 3, 2),
        },
        "s = dot(A, a) + dot(B, b)": {
            "s": {"shape": 3} | metres,
            "A": random.uniform(0.2, 1, (3, 3)),
            "B": random.uniform(0.2, 1, (3, 2)),
        },
        "r = sum(a**2) + 0.5 * sum(b**2)": {"r": metres},
    }
    model = problem.model
    for number, (formula, own) in enumerate(parts.items()):
        part = om.ExecComp(formula, do_coloring=False, **inputs, **own)
        model.add_subsystem(f"part{number}", part, promotes=["*"])
    indices = [[0, 2], [2, 1], None][random.integers(3)]
    model.add_design_var("a", indices=indices, **in_random_terms(random, lower=-4.0, upper=4.0))
    model.add_design_var("b", **in_random_terms(random, lower=-4.0, upper=1.5))
    model.add_objective("f", **in_random_terms(random))
    is_ours = isinstance(driver, GEKDriver)  # the peer has the fault too, with linear rows
    for alias, rows, side in (
        (None, [0, 2], "upper"),
        ("s1", [1], random.choice(["upper", "equals"])),
    ):
        limit = in_random_terms(random, **{str(side): random.uniform(1.5, 2)})
        if side == "equals":
            limit["equals"] *= 0.4
        linear = bool(random.integers(3)) and is_ours
        model.add_constraint("s", alias=alias, indices=rows, linear=linear, **limit)
    model.add_constraint("r", **in_random_terms(random, upper=random.uniform(1, 4)))
    assert problem.setup(mode=str(random.choice(["fwd", "rev"]))).run_driver().success
    return np.r_[problem["a"], problem["b"]]


@pytest.mark.parametrize("seed", range(12))
def test_any_units_scaling_indices_and_linear_flags_give_slsqps_optimum(seed):
    peer = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-11, disp=False)
    assert generated(seed, GEKDriver()) == pytest.approx(generated(seed, peer), abs=2e-4)


def bowl(limit="g = sum(x)", linear=False, most=1.0, **options):
    problem, start = om.Problem(driver=GEKDriver(**options), reports=False), np.full(3, 0.1)
    cost = om.ExecComp("f = sum((x - p)**2) + 0.1 * sum(x**4)", x=start, p=np.array([1, 2, -0.5]))
    problem.model.add_subsystem("cost", cost, promotes=["*"])
    problem.model.add_subsystem("limit", om.ExecComp(limit, x=start), promotes=["*"])
    problem.model.add_design_var("x", lower=-5, upper=5)
    problem.model.add_objective("f")
    problem.model.add_constraint("g", upper=most, linear=linear)
    return problem.setup()


@pytest.mark.parametrize(
    "limit", ["g = sum(x**2)", "g = sum(x) + 1e-4 * sum(x**2)", "g = sum(x) - 0.01 * sum(x**2)"]
)
def test_a_constraint_that_is_not_linear_is_no_success_whichever_way_it_bends(limit, capsys):
    problem = bowl(limit, linear=True)
    with pytest.warns(UserWarning, match="g is declared linear"):
        assert not problem.run_driver().success
    assert not problem.driver.last_result.success and problem.driver.last_result.status == 9
    assert "remove its linear=True" in capsys.readouterr().out


def test_unless_it_never_mattered():
    with pytest.warns(UserWarning, match="declared linear"):
        assert bowl("g = sum(x**2)", linear=True, most=50.0).run_driver().success


@pytest.mark.parametrize("linear", [False, True])
def test_a_checkpoint_holds_only_while_the_model_gives_the_same_results(linear):
    problem = bowl(linear=linear, checkpoint="state", disp=False)
    assert problem.run_driver().success and problem.run_driver().success
    # This moves the centre of the bowl across the gradient: the value stays, and its slope turns.
    x, p = problem["x"].copy(), problem["p"].copy()
    problem["p"] = x + np.roll(p - x, 1) * [1, -1, 1]
    assert not problem.run_driver().success
    assert "checkpoint" in problem.driver.last_result.message


class Fragile(om.ExplicitComponent):
    def setup(self):
        self.add_input("x", np.zeros(2))
        self.add_output("f")
        self.declare_partials("f", "x")

    @staticmethod
    def fails(x):
        return x[1] > 0.95 or 0.2 < x[1] < 0.7

    def compute(self, inputs, outputs):
        if self.fails(inputs["x"]):
            raise om.AnalysisError("the mesh folded")
        outputs["f"] = ((inputs["x"] - 0.9) ** 2).sum()

    def compute_partials(self, inputs, partials):
        partials["f", "x"] = 2 * (inputs["x"] - 0.9)


@pytest.mark.filterwarnings("ignore:.*runs have failed")
@pytest.mark.parametrize("linear", [False, True])
def test_each_record_has_its_own_results_and_derivatives_or_says_that_it_failed(linear, tmp_path):
    problem = om.Problem(driver=GEKDriver(max_runs=15, disp=False), reports=False)
    problem.model.add_subsystem("part", Fragile(), promotes=["*"])
    problem.model.add_subsystem("sum", om.ExecComp("s = sum(x)", x=np.zeros(2)), promotes=["*"])
    problem.model.add_design_var("x", lower=-5, upper=5)
    problem.model.add_objective("f")
    problem.model.add_constraint("s", upper=9, linear=linear)
    problem.driver.add_recorder(om.SqliteRecorder(tmp_path / "cases.sql"))
    problem.driver.recording_options["record_derivatives"] = True
    problem.setup().run_driver()
    problem.cleanup()
    cases = om.CaseReader(tmp_path / "cases.sql").get_cases("driver")
    failed = [case for case in cases if Fragile.fails(case["x"])]
    assert 0 < len(failed) < len(cases)
    for case in failed:
        assert not case.success and "folded" in case.msg and case.derivatives is None
        assert np.isnan([case["f"], case["s"]]).all()
    for case in (case for case in cases[:-1] if case not in failed):
        assert case.success and case["f"] == pytest.approx(((case["x"] - 0.9) ** 2).sum())
        assert case.derivatives["f", "x"].ravel() == pytest.approx(2 * (case["x"] - 0.9))
