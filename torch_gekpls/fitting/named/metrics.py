"""How a model gets its d length scales: one θ each, or h from PLS."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...data.runs import Runs
from ...data.scaling import Scaling
from ...kernels.pls import gradient_weights, value_weights
from ...state.fit import Fit
from ...state.parts import Facts, Metric, summary
from ...state.settings import AUTO

_MOST_AUTO_COMPONENTS = 4
# Above this many rows the likelihood has one clear mode, and further starts only cost time.
_MULTIMODAL_ROWS = 500
_MINOR_COMPONENT = 0.02


def _pls_weights(runs: Runs, scaling: Scaling, components: int) -> Tensor:
    """Weights (B, d, h) from the gradients, or from the values in a trial that has none."""

    def from_values() -> Tensor:
        return value_weights(scaling.inputs(runs.X), scaling.values(runs.y), components)

    if runs.dy is None:
        return from_values()
    weights = gradient_weights(scaling.gradients(runs), components)
    unknown = runs.dy.isnan().flatten(1).all(1)
    return torch.where(unknown[:, None, None], from_values(), weights) if unknown.any() else weights


class PerInput(Metric):
    """A θ for each input."""

    def starts(self, runs: Runs, fit: Fit, rows: int) -> Tensor:
        informed = _pls_weights(runs, fit.scaling, 1)[..., 0].square()
        even = torch.full_like(informed, 1 / informed.shape[-1])
        if runs.dy is None:
            starts = [even, informed + 0.1 * even]
        else:
            starts = [informed + 1e-3 * even, even]
        several = rows <= _MULTIMODAL_ROWS and informed.shape[-1] > 1
        return torch.stack(starts if several else starts[:1], 1)

    def search_elements(self, runs: Runs) -> int:
        return 8 * runs.X.shape[-1] ** 2  # two starts, each with two matrices and their updates


@dataclass(frozen=True)
class PLS(Metric):
    """A θ for each PLS component. A trial that uses fewer has zero weights for the rest."""

    components: int | str | None

    def _most(self, runs: Runs) -> int:
        d = runs.X.shape[-1]
        if self.components == AUTO:
            return min(_MOST_AUTO_COMPONENTS, d)
        return int(self.components or min(3, d))

    def prepare(self, runs: Runs, fit: Fit) -> Fit:
        return fit.choosing(n_components=torch.full_like(fit.levels, self._most(runs)))

    def candidates(self, runs: Runs) -> dict[str, Sequence[float]]:
        return {"n_components": range(1, 1 + self._most(runs))} if self.components == AUTO else {}

    def weights(self, runs: Runs, fit: Fit) -> Tensor | None:
        weights, used = _pls_weights(runs, fit.scaling, self._most(runs)), fit.choices.n_components
        return weights * (torch.arange(weights.shape[-1], device=used.device) < used.view(-1, 1, 1))

    def starts(self, runs: Runs, fit: Fit, rows: int) -> Tensor:
        h, X = self._most(runs), runs.X
        starts = X.new_full((1, h), 1 / h)
        if h > 1 and rows <= _MULTIMODAL_ROWS:
            dominant = torch.eye(min(h, 3), h, dtype=X.dtype, device=X.device)
            starts = torch.cat([starts, dominant.clamp_min(_MINOR_COMPONENT)])
        return starts.expand(len(X), -1, -1)

    def facts(self, fit: Fit) -> Facts:
        return {"n_components": summary(fit.choices.n_components)}


class PLSThenPerInput(PLS):
    """A θ for each input, refined from the optimum of the PLS components."""

    def weights(self, runs: Runs, fit: Fit) -> None:
        return None

    def search_elements(self, runs: Runs) -> int:
        return 4 * runs.X.shape[-1] ** 2

    def first_weights(self, runs: Runs, fit: Fit) -> Tensor | None:
        return super().weights(runs, fit)
