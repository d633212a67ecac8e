"""An optimiser's state in a file, which holds numbers and text but no code."""

import torch
from torch import Tensor

from ..io.archive import OPTIMIZER, read_archive, write_archive
from ..support.files import PathLike
from .history import History
from .listing import Listing
from .problem import Nonlinear
from .region import Limits, Region
from .state import Asked, End, OptimizerState
from .trust_region import TrustRegion

# The format is these tables. Rename what is on their right as the code changes, never a key.
_SETTINGS = {name: name for name in ("tol", "global_search", "seed", "pending", "ends")}
_RUNS = {name: name for name in ("designs", "responses", "jacobians")}
_IN_HEADER = {name: name for name in ("centre", "pairs", "wild", "improved", "noise")}
_IN_HEADER |= {"flawed": "noisy_steps"}
_IN_TENSORS = {
    "search.reach": "radius",
    "search.multipliers": "multipliers",
    "search.penalties": "penalties",
}


def write_checkpoint(
    path: PathLike, state: OptimizerState, nonlinear: list[Nonlinear], listing: Listing
) -> None:
    history, trust = state.history, state.trust
    tensors = problem_tensors(history.region, nonlinear) | _of_limits("limits", history.limits)
    tensors |= {key: getattr(history, name) for key, name in _RUNS.items()}
    header = {key: getattr(state, name) for key, name in _SETTINGS.items()}
    header["constraints"] = [constraint.name for constraint in nonlinear]
    header |= {"linear_rows": listing.rows, "sizes": listing.sizes}
    if state.penalties is not None:
        tensors["penalties"] = state.penalties
    if trust is not None:
        header["search"] = {key: getattr(trust, name) for key, name in _IN_HEADER.items()}
        tensors |= {key: getattr(trust, name) for key, name in _IN_TENSORS.items()}
    write_archive(path, header, tensors, OPTIMIZER)


def read_checkpoint(path: PathLike) -> tuple[OptimizerState, list[Nonlinear], Listing]:
    version, header, tensors = read_archive(path, OPTIMIZER)

    def limits(name: str) -> Limits:
        return Limits(tensors[f"{name}.lower"], tensors[f"{name}.upper"])

    region = Region(tensors["start"], limits("bounds"), tensors["matrix"], limits("linear"))
    runs = (tensors[key] for key in _RUNS)
    trust = None
    if saved := header.get("search"):
        parts = {name: saved[key] for key, name in _IN_HEADER.items()}
        parts |= {"wild": tuple(parts["wild"]), "pairs": tuple(map(tuple, parts["pairs"]))}
        parts |= {name: tensors[key] for key, name in _IN_TENSORS.items()}
        trust = TrustRegion(**parts)
    state = OptimizerState(
        History(region, limits("limits"), *runs),
        header["tol"],
        header["global_search"],
        header["seed"],
        trust,
        tuple(Asked(*asked) for asked in header["pending"]),
        tuple(End(*end) for end in header["ends"]),
        tensors.get("penalties"),
    )
    names = enumerate(header["constraints"])
    nonlinear = [Nonlinear(name, limits(f"nonlinear.{index}")) for index, name in names]
    if version == 1:  # it lacks the constraints' order, so the linear ones count as one, the first
        return state, nonlinear, Listing((len(region.matrix), *[None] * len(nonlinear)))
    return state, nonlinear, Listing(tuple(header["linear_rows"]), tuple(header["sizes"]))


def problem_tensors(region: Region, nonlinear: list[Nonlinear]) -> dict[str, Tensor]:
    tensors = {"start": region.start, "matrix": region.matrix}
    tensors |= _of_limits("bounds", region.bounds) | _of_limits("linear", region.limits)
    for index, constraint in enumerate(nonlinear):
        tensors |= _of_limits(f"nonlinear.{index}", constraint.limits)
    return tensors


def check_same_problem(path: PathLike, saved: dict[str, Tensor], given: dict[str, Tensor]) -> None:
    for name in sorted(saved.keys() | given.keys(), key=lambda name: name != "start"):
        if name not in saved or name not in given or not torch.equal(saved[name], given[name]):
            part = {"start": "x0", "bounds": "bounds"}.get(name.split(".")[0], "constraints")
            raise ValueError(
                f"checkpoint {path} belongs to a problem with other {part}; name another file, "
                "and tell the new optimiser the old runs if they still hold"
            )


def _of_limits(name: str, limits: Limits) -> dict[str, Tensor]:
    return {f"{name}.lower": limits.lower, f"{name}.upper": limits.upper}
