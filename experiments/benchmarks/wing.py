"""OpenAeroStruct's Common Research Model with a tube spar, as a problem for SciPy's conventions.

The flight condition and the material are those of OpenAeroStruct's aerostructural example.
"""

from typing import Any

import numpy as np
import openmdao.api as om
from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint
from openaerostruct.meshing.mesh_generator import generate_mesh
from openaerostruct.utils.constants import grav_constant
from scipy.optimize import Bounds, NonlinearConstraint

_DESIGN = ["wing.twist_cp", "wing.thickness_cp", "alpha"]
_RANGES = (-10, 0.01, -10), (15, 0.5, 10)
_RESPONSES = ["cruise.fuelburn", "cruise.wing_perf.failure", "cruise.L_equals_W"]
_FLIGHT: dict[str, tuple[Any, str | None]] = {
    "v": (248.136, "m/s"),
    "alpha": (5.0, "deg"),
    "Mach_number": (0.84, None),
    "re": (1e6, "1/m"),
    "rho": (0.38, "kg/m**3"),
    "CT": (grav_constant * 17e-6, "1/s"),
    "R": (11.165e6, "m"),
    "W0": (0.4 * 3e5, "kg"),
    "speed_of_sound": (295.4, "m/s"),
    "load_factor": (1.0, None),
    "empty_cg": (np.zeros(3), "m"),
}
# Each output of the wing's geometry, and the parts of the flight point that take it.
_CONNECTIONS = {
    "local_stiff_transformed": ["coupled.wing.local_stiff_transformed"],
    "nodes": ["coupled.wing.nodes", "wing_perf.nodes"],
    "mesh": ["coupled.wing.mesh"],
    "radius": ["wing_perf.radius"],
    "thickness": ["wing_perf.thickness"],
    "t_over_c": ["wing_perf.t_over_c"],
    "cg_location": ["total_perf.wing_cg_location"],
    "structural_mass": ["total_perf.wing_structural_mass"],
}


def wing_problem(stations: int = 12) -> om.Problem:
    """The problem of `Wing` for an OpenMDAO driver, before its `setup`."""
    problem = _assembled(_surface(stations, 31))
    for name, low, high in zip(_DESIGN, *_RANGES, strict=True):
        problem.model.add_design_var(name, lower=low, upper=high)
    problem.model.add_objective(_RESPONSES[0])
    problem.model.add_constraint(_RESPONSES[1], upper=0)
    problem.model.add_constraint(_RESPONSES[2], equals=0)
    return problem


class Wing:
    """Least fuel burn in kg, with no structural failure and lift equal to weight.

    The design is the twists in degrees, the spar's wall thicknesses in metres and the angle of
    attack in degrees. One analysis and its adjoints serve the objective and both constraints.
    """

    def __init__(self, stations: int = 12, span_points: int = 31, **physics: bool) -> None:
        self._problem = _assembled(_surface(stations, span_points) | physics)
        self._problem.setup(mode="rev").final_setup()
        self._latest: tuple[bytes, np.ndarray, np.ndarray] | None = None
        self.x0 = np.concatenate([self._problem[name] for name in _DESIGN])
        sizes = [stations, stations, 1]
        self.bounds = Bounds(*np.repeat(_RANGES, sizes, 1))
        self.constraints = NonlinearConstraint(
            lambda x: self.run(x)[0][1:], [-np.inf, 0], 0, jac=lambda x: self.run(x)[1][1:]
        )

    def fuel_burn(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        values, jacobian = self.run(x)
        return values[0], jacobian[0]

    def run(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The three responses and their Jacobian; NaN where the coupling does not converge."""
        if self._latest is None or self._latest[0] != x.tobytes():
            for name, part in zip(_DESIGN, np.split(x, [len(x) // 2, -1]), strict=True):
                self._problem[name] = part
            try:
                self._problem.run_model()
                values = np.concatenate([self._problem[name] for name in _RESPONSES])
                jacobian = self._problem.compute_totals(_RESPONSES, _DESIGN, "array")
            except om.AnalysisError:
                values, jacobian = np.full(3, np.nan), np.full((3, len(x)), np.nan)
            self._latest = x.tobytes(), values, jacobian
        return self._latest[1].copy(), self._latest[2].copy()


def _surface(stations: int, span_points: int) -> dict[str, Any]:
    shape = {"num_y": span_points, "num_x": 2, "wing_type": "CRM", "symmetry": True}
    mesh, twist = generate_mesh({**shape, "num_twist_cp": stations})
    return {
        "name": "wing",
        "symmetry": True,
        "mesh": mesh,
        "twist_cp": twist,
        "thickness_cp": np.linspace(0.1, 0.3, stations),
        "S_ref_type": "wetted",
        "CL0": 0.0,
        "CD0": 0.015,
        "k_lam": 0.05,
        "t_over_c_cp": np.array([0.15]),
        "c_max_t": 0.303,
        "with_viscous": True,
        "with_wave": False,
        "fem_model_type": "tube",
        "fem_origin": 0.35,
        "E": 70e9,
        "G": 30e9,
        "yield": 500e6,
        "safety_factor": 2.5,
        "mrho": 3e3,
        "wing_weight_ratio": 2.0,
        "struct_weight_relief": False,
        "distributed_fuel_weight": False,
        "exact_failure_constraint": False,
    }


def _assembled(surface: dict[str, Any]) -> om.Problem:
    problem, flight = om.Problem(reports=False), om.IndepVarComp()
    for name, (value, units) in _FLIGHT.items():
        flight.add_output(name, val=value, units=units)
    model = problem.model
    model.add_subsystem("flight", flight, promotes=["*"])
    model.add_subsystem("wing", AerostructGeometry(surface=surface))
    model.add_subsystem("cruise", AerostructPoint(surfaces=[surface]), promotes_inputs=[*_FLIGHT])
    for source, targets in _CONNECTIONS.items():
        model.connect(f"wing.{source}", [f"cruise.{target}" for target in targets])
    problem.set_solver_print(-1)
    return problem
