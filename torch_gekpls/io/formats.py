"""A model's state as a header and named tensors, and back. docs/saving.md describes the format."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..data.runs import Layout, Runs
from ..data.space.space import as_json, from_json
from ..solvers.protocols import Summary
from ..state.fit import ADDED_ENTRIES, Fit
from ..state.settings import Settings
from ..state.state import State
from ..support.tensors import entries, with_entries

# The format is these tables. Rename what is on their right as the code changes, never a key.
_SETTINGS = (
    *("kernel", "trend", "learn_noise", "learn_gradient_noise", "n_components", "extra_points"),
    *("threshold", "step", "solver", "inducing_points", "memory_limit_gb", "network"),
)
_LAYOUT = ("trials", "outputs", "input_names", "output_names")
_RUNS = ("X", "y", "dy", "noise", "gradient_noise", "bounds")
# Entries of a `Fit` that are stored as they are.
_FLAT = {
    "state/fitted": "fitted",
    "state/scaling.centre": "scaling.centre",
    "state/scaling.width": "scaling.width",
    "state/scaling.shift": "scaling.shift",
    "state/scaling.spread": "scaling.spread",
    "state/scaling.rotation": "scaling.rotation",
    "state/scaling.warp": "scaling.warp",
    "state/runs_at_choice": "choices.runs_at_choice",
    "state/runs_elsewhere": "choices.runs_elsewhere",
    "state/inducing_points": "choices.inducing_points",
    # From format 2 on.
    "state/lens.log_floors": "input_transform.floors",
    "state/lens.gains": "input_transform.gains",
    "state/discrepancy.variance": "discrepancy.variance",
    "state/discrepancy.precision": "discrepancy.precision",
    # From format 4 on.
    "state/lens.powers": "input_transform.powers",
    "state/network.weight": "network.weight",
    "state/network.first": "network.first",
    "state/network.hidden": "network.hidden",
    "state/network.last": "network.last",
    "state/network.warp": "network.warp",
    "state/coupling.weight": "coupling.weight",
    "state/coupling.shift": "coupling.shift",
    "state/coupling.spread": "coupling.spread",
    "state/coupling.warp": "coupling.warp",
    # From format 6 on.
    "state/extrapolation.doubt": "extrapolation.doubt",
    "state/extrapolation.sign_margin": "extrapolation.sign_margin",
}
# Those that are stored with the trials and outputs as leading dimensions.
_SHAPED = {
    "state/calibration": "calibration",
    "state/covar_module.base_kernel.weights": "weights",
    "state/covar_module.base_kernel.matern": "matern_share",
    "state/likelihood.learned": "learned",
    "state/mean_module.levels": "levels",
    "state/mean_module.coefficients": "coefficients",
    "state/extra_points": "choices.extra_points",
    "state/n_components": "choices.n_components",
    "state/step": "choices.step",
    "state/wild_gradients": "choices.wild_gradients",
    # From format 2 on.
    "state/noise_calibration": "noise_calibration",
    "state/gradient_trust": "trust",
    # From format 4 on.
    "state/covar_module.base_kernel.gaussian_rate": "gaussian_rate",
    "state/slope_nugget": "slope_nugget",
    # From format 5 on.
    "state/resolution": "resolution",
}
# Those that stand side by side in "hyperparameters".
_HYPERPARAMETERS = ("parameters.theta", "parameters.noise", "parameters.variance")
# The key of a coarse model's header, and the prefix of its tensors.
_COARSE = "low_fidelity"
_SPACE = "space"  # in the header from format 5 on, if the model has one
_EXPLANATION = "explanation"  # likewise from format 6 on

Contents = tuple[dict[str, Any], dict[str, Tensor]]


def export_state(model: str, state: State) -> Contents:
    layout, fit = state.runs.layout, entries(state.fit)
    kept = state.backend.packed(state.lasting_summary())
    header = {
        "model": model,
        "settings": {name: getattr(state.recipe.settings, name) for name in _SETTINGS},
        "layout": {name: getattr(layout, name) for name in _LAYOUT},
    }
    if layout.space is not None:
        header[_SPACE] = as_json(layout.space)
    if state.explanation is not None:
        header[_EXPLANATION] = state.explanation
    tensors = {f"runs/{name}": getattr(state.runs, name) for name in _RUNS}
    tensors |= {key: fit[name] for key, name in _FLAT.items()}
    tensors |= {key: layout.per_fit(x) for key in _SHAPED if (x := fit[_SHAPED[key]]) is not None}
    tensors |= {f"solver/{name}": x for name, x in kept.items()}
    tensors["hyperparameters"] = torch.column_stack([fit[name] for name in _HYPERPARAMETERS])
    return header, {key: tensor for key, tensor in tensors.items() if tensor is not None}


def with_coarse(fine: Contents, coarse: Contents) -> Contents:
    """A model's contents, with those of its coarse level inside."""
    nested = {f"{_COARSE}/{key}": tensor for key, tensor in coarse[1].items()}
    return fine[0] | {_COARSE: coarse[0]}, fine[1] | nested


@dataclass(frozen=True)
class Saved:
    """What a file holds. A missing entry is a KeyError, and an unknown one a TypeError."""

    version: int
    header: dict[str, Any]
    tensors: dict[str, Tensor]

    def settings(self) -> Settings:
        return Settings(**self.header["settings"])

    def runs(self) -> Runs:
        layout: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in self.header["layout"].items()
        }
        space = from_json(self.header[_SPACE]) if _SPACE in self.header else None
        return Runs(Layout(**layout, space=space), **self._group("runs/"))

    def coarse(self) -> "Saved | None":
        if _COARSE not in self.header:
            return None
        return Saved(self.version, self.header[_COARSE], self._group(f"{_COARSE}/"))

    def restored(self, blank: State) -> State:
        """`blank` is the unfitted state of the same kind of model, on these runs."""
        state = blank.with_fit(self._fit(blank.fit, blank.runs.layout))
        state = replace(state, explanation=self.header.get(_EXPLANATION))
        return state.with_summary(state.backend.unpacked(self._group("solver/")))

    def _fit(self, blank: Fit, layout: Layout) -> Fit:
        used = {name: value for name, value in entries(blank).items() if value is not None}
        # The migrations: what a format lacks stays neutral, as in `blank`, and the Boolean that
        # chose the kernel before format 4 becomes a share.
        for name, (version, _) in ADDED_ENTRIES.items():
            if version > self.version:
                used.pop(name, None)
        found = {name: self.tensors[key] for key, name in _FLAT.items() if name in used}
        shaped = {name: self.tensors[key] for key, name in _SHAPED.items() if name in used}
        found |= {name: layout.flat(tensor).to(used[name].dtype) for name, tensor in shaped.items()}
        widths = [used[name][0].numel() for name in _HYPERPARAMETERS]
        columns = self.tensors["hyperparameters"].split(widths, 1)
        for name, column in zip(_HYPERPARAMETERS, columns, strict=True):
            found[name] = column.view_as(used[name])
        return with_entries(blank, found)

    def _group(self, prefix: str) -> Summary:
        keys = (key for key in self.tensors if key.startswith(prefix))
        return {key.removeprefix(prefix): self.tensors[key] for key in keys}
