"""When the matrix-free solver suits, and what a model keeps of it."""

from ...data.observations import Observations
from ...support.memory import require_memory
from ..protocols import Backend, Job, Size, Summary, System
from .accuracy import PRECISE, Accuracy, Probes
from .equations import Equations, Solution
from .preconditioner import preconditioner_elements
from .solver import MatrixFreeSolver

# With more runs or fewer inputs than these, patches are far quicker.
_MOST_RUNS, _LEAST_INPUTS = 2000, 11
_SOLUTION_KEYS = ("solution.weights", "solution.coefficients")  # saved files depend on this


class MatrixFree(Backend):
    name = "matrix-free"
    needs_gradients = True
    # Iteration cannot resolve the nearly singular matrices that go with a larger process variance.
    most_variance = 1e3

    def suits(self, size: Size, limit_gb: float) -> bool:
        return size.n <= _MOST_RUNS and size.d >= _LEAST_INPUTS

    def require_memory(self, size: Size, limit_gb: float, job: Job) -> None:
        vectors = 25 * size.rows + 10 * size.terms**2
        each = 7 * size.n**2 + preconditioner_elements(size.n, size.d) + vectors
        name = job.name + f" with the matrix-free solver on {size.trials * size.n:,} runs"
        require_memory(size.trials * each + size.besides, limit_gb, name, job.instead)

    def solve(self, system: System, summary: Summary) -> MatrixFreeSolver:
        observations, process, accuracy = system.observations, system.process, _accuracy(system)
        if _SOLUTION_KEYS[0] not in summary:
            nugget = summary.get("nugget")
            return MatrixFreeSolver.solve(observations, process, accuracy, nugget=nugget)
        equations = Equations(observations, process, summary["nugget"], accuracy)
        solution = Solution(*(summary[key] for key in _SOLUTION_KEYS))
        return MatrixFreeSolver(observations, equations, solution, accuracy)

    def iterates(self, summary: Summary) -> bool:
        return True

    def outcome(self, solver: MatrixFreeSolver) -> Summary:
        """Another CPU might need another nugget, or settle at another step."""
        return {"nugget": solver.nugget} | dict(zip(_SOLUTION_KEYS, solver.solution, strict=True))

    def retarget(self, solver: MatrixFreeSolver, system: System) -> MatrixFreeSolver:
        return solver.retargeted(system.observations, _accuracy(system))

    def extend(self, solver: MatrixFreeSolver, observations: Observations) -> MatrixFreeSolver:
        return solver.extended(observations)


def _accuracy(system: System) -> Accuracy:
    if system.resolution is None or not system.resolution.any():
        return PRECISE
    return Accuracy.settling(Probes.among(system.observations.sites.points, system.resolution))
