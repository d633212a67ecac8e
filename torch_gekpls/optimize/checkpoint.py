"""An optimiser's state in a file, which holds numbers and text but no code."""

from dataclasses import fields

import torch
from torch import Tensor

from ..io.archive import OPTIMIZER, read_archive, write_archive
from ..support.files import PathLike
from .campaign import Asked, Campaign, End
from .history import History
from .problem import Nonlinear
from .region import Limits, Region
from .search import Search


def write_checkpoint(path: PathLike, campaign: Campaign, nonlinear: list[Nonlinear]) -> None:
    history, search = campaign.history, campaign.search
    tensors = problem_tensors(history.region, nonlinear) | _of_limits("limits", history.limits)
    tensors |= {name: getattr(history, name) for name in ("designs", "responses", "jacobians")}
    settings = ("tol", "global_search", "seed", "pending", "ends")
    header = {name: getattr(campaign, name) for name in settings}
    header["constraints"] = [constraint.name for constraint in nonlinear]
    if campaign.penalties is not None:
        tensors["penalties"] = campaign.penalties
    if search is not None:
        parts = {field.name: getattr(search, field.name) for field in fields(search)}
        header["search"] = {name: x for name, x in parts.items() if not isinstance(x, Tensor)}
        tensors |= {f"search.{name}": x for name, x in parts.items() if isinstance(x, Tensor)}
    write_archive(path, header, tensors, OPTIMIZER)


def read_checkpoint(path: PathLike) -> tuple[Campaign, list[Nonlinear]]:
    _, header, tensors = read_archive(path, OPTIMIZER)

    def limits(name: str) -> Limits:
        return Limits(tensors[f"{name}.lower"], tensors[f"{name}.upper"])

    region = Region(tensors["start"], limits("bounds"), tensors["matrix"], limits("linear"))
    runs = (tensors[name] for name in ("designs", "responses", "jacobians"))
    search = None
    if parts := header.get("search"):
        parts["wild"] = tuple(parts["wild"])
        parts["pairs"] = tuple(map(tuple, parts["pairs"]))
        parts |= {name: tensors[f"search.{name}"] for name in ("reach", "multipliers", "penalties")}
        search = Search(**parts)
    campaign = Campaign(
        History(region, limits("limits"), *runs),
        header["tol"],
        header["global_search"],
        header["seed"],
        search,
        tuple(Asked(*asked) for asked in header["pending"]),
        tuple(End(*end) for end in header["ends"]),
        tensors.get("penalties"),
    )
    names = enumerate(header["constraints"])
    return campaign, [Nonlinear(name, limits(f"nonlinear.{index}")) for index, name in names]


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
