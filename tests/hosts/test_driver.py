import numpy as np
import openmdao.api as om
import pytest
from openmdao.test_suite.components.sellar import SellarDerivatives

import torch_gekpls as gk
from torch_gekpls.openmdao import GEKDriver, SurrogateComp


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sellar(driver):
    problem = om.Problem(SellarDerivatives(), driver, reports=False)
    model = problem.model
    model.nonlinear_solver = om.NonlinearBlockGS(atol=1e-13, rtol=1e-13, maxiter=50, iprint=-1)
    model.linear_solver = om.DirectSolver()
    model.add_design_var("z", lower=[-10, 0], upper=10, ref=5)
    model.add_design_var("x", lower=0, upper=10)
    model.add_objective("obj", ref0=1, ref=3)
    model.add_constraint("con1", upper=0, scaler=10)
    model.add_constraint("con2", upper=0)
    return problem.setup(mode="rev")


def test_sellar_is_solved_recorded_and_resumed(tmp_path):
    first = sellar(GEKDriver(max_runs=3, checkpoint=tmp_path / "state", disp=False))
    assert not first.run_driver().success
    problem = sellar(driver := GEKDriver(checkpoint=tmp_path / "state"))
    driver.add_recorder(om.SqliteRecorder(tmp_path / "cases.sql"))
    result = problem.run_driver()
    problem.cleanup()
    assert result.success
    assert [*problem["obj"], *problem["z"]] == pytest.approx([3.18339, 1.97764, 0], abs=1e-4)
    new = driver.last_result.nfev - 3
    assert result.deriv_evals == new and new <= result.model_evals <= new + 1
    cases = om.CaseReader(tmp_path / "cases.sql").get_cases("driver")
    assert len(cases) == result.model_evals and cases[-1]["obj"] == problem["obj"]


class Fragile(om.ExecComp):
    def compute(self, inputs, outputs):
        self.seen.append(inputs["x"].real.copy())
        if inputs["x"][0].real > 1.2:
            outputs["f"] = np.nan
            raise om.AnalysisError("no convergence")
        super().compute(inputs, outputs)


def test_units_indices_linear_constraints_and_failures():
    def solved(driver, kind):
        problem, metres = om.Problem(driver=driver, reports=False), {"shape": 4, "units": "m"}
        part = kind(["f = sum((x - 1)**2)", "c = x**2"], x=metres, c={"shape": 4})
        part.seen = []
        problem.model.add_subsystem("part", part, promotes=["*"])
        total = om.ExecComp("s = x[0] + 2 * x[1] + 1", x=metres, s={"units": "m"})
        problem.model.add_subsystem("total", total, promotes=["*"])
        problem.model.set_input_defaults("x", [0.9, 0.1, 0.1, 0.3], units="m")
        problem.model.add_design_var(
            "x", indices=[0, 1, 2], lower=-300, upper=300, units="cm", ref=100
        )
        problem.model.add_objective("f")
        problem.model.add_constraint("s", upper=300, units="cm", ref=50, linear=True)
        problem.model.add_constraint("c", indices=[2], equals=0.25, adder=1)
        assert problem.setup().run_driver().success
        return problem["x"], np.array(part.seen)

    x, seen = solved(GEKDriver(), Fragile)
    peer = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-12, disp=False)
    assert x == pytest.approx(solved(peer, om.ExecComp)[0], abs=1e-4)
    assert x == pytest.approx([0.8, 0.6, 0.5, 0.3], abs=1e-4)
    assert (seen[:, 0] + 2 * seen[:, 1]).max() < 2 + 1e-9


def test_an_analysis_error_is_a_failed_run():
    problem, part = om.Problem(driver=GEKDriver(), reports=False), Fragile("f = (x - 1)**4 + x**2")
    part.seen = []
    problem.model.add_subsystem("part", part, promotes=["*"])
    problem.model.add_design_var("x", lower=-9, upper=9)
    problem.model.add_objective("f")
    problem.setup().set_val("x", -1)
    assert problem.run_driver().success
    assert np.isnan(problem.driver.last_result.history.fun).any()
    assert problem["x"] == pytest.approx(0.41025, abs=1e-4)


@pytest.mark.parametrize("linear", [False, True])
def test_a_total_colouring_saves_adjoints(linear, monkeypatch):
    problem = om.Problem(driver=GEKDriver(), reports=False)
    parts = {"f = sum(x)": {}, "s = x[0] - x[1]": {}, "c = 1 / x": {"c": np.ones(8)}}
    for index, (formula, shapes) in enumerate(parts.items()):
        part = om.ExecComp(formula, x=np.full(8, 2.0), has_diag_partials=bool(shapes), **shapes)
        problem.model.add_subsystem(f"part{index}", part, promotes=["*"])
    problem.model.add_design_var("x", lower=0.1, upper=9)
    problem.model.add_objective("f")
    problem.model.add_constraint("s", upper=-0.25, linear=linear)
    problem.model.add_constraint("c", upper=np.arange(1, 9))
    problem.driver.declare_coloring(show_summary=False)
    solves, solve = [], problem.setup(mode="rev").model._solve_linear
    monkeypatch.setattr(problem.model, "_solve_linear", lambda *a: solves.append(solve(*a)))
    assert problem.run_driver().success
    assert problem["x"] == pytest.approx([1, 1.25, *1 / np.arange(3, 9)], abs=1e-5)
    # The first run and the three that find the pattern take ten each.
    assert len(solves) <= 40 + 3 * problem.driver.last_result.nfev


def test_a_surrogate_of_two_levels_has_the_derivatives_of_its_mean():
    X = np.linspace(0, 1, 9)[:, None]
    coarse = gk.DirectGEK(X, np.sin(5 * X[:, 0]), 5 * np.cos(5 * X)).fit()
    X = X[::2]
    model = gk.fit(X, 2 * np.sin(5 * X[:, 0]) + 1, 10 * np.cos(5 * X), low_fidelity=coarse)
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("part", SurrogateComp(model=model), promotes=["*"])
    problem.setup().set_val("x", 0.4)
    problem.run_model()
    found = problem["y"].item(), problem.compute_totals("y", "x")["y", "x"].item()
    assert found == pytest.approx([2 * np.sin(2) + 1, 10 * np.cos(2)], rel=1e-3)


def test_a_surrogate_converts_units():
    model = gk.Kriging([[0.0], [1.0], [2.0]], [0.0, 3.0, 6.0], trend="linear").fit()
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("part", SurrogateComp(model=model, units={"x": "m", "y": "kN"}))
    problem.setup().set_val("part.x", 150, units="cm")
    problem.run_model()
    assert problem.get_val("part.y", units="N") == pytest.approx(4500)
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("part", SurrogateComp(model=model, units={"span": "m"}))
    with pytest.raises(ValueError, match="units names span"):
        problem.setup()
