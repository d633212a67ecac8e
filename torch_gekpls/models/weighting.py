"""The two ways in which a model gets its d length scales: one θ each, or h from PLS."""

from __future__ import annotations

import torch
from torch import Tensor

from ..kernels.pls import gradient_weights, value_weights
from .settings import AUTO
from .surrogate import Surrogate, summary

_MOST_AUTO_COMPONENTS = 4
# Above this many rows the likelihood has one clear mode, and further starts only cost time.
_MULTIMODAL_ROWS = 500
_MINOR_COMPONENT = 0.02


def pls_weights(model: Surrogate, components: int) -> Tensor:
    """Weights (B, d, h) from the gradients, or from the values in a trial that has none."""
    runs, scaling = model._runs, model.scaling

    def from_values() -> Tensor:
        return value_weights(scaling.inputs(runs.X), scaling.values(runs.y), components)

    if runs.dy is None:
        return from_values()
    weights = gradient_weights(scaling.gradients(runs), components)
    unknown = runs.dy.isnan().flatten(1).all(1)
    return torch.where(unknown[:, None, None], from_values(), weights) if unknown.any() else weights


class PerInput(Surrogate):
    """A θ for each input."""

    def _starts(self) -> Tensor:
        informed = pls_weights(self, 1)[..., 0].square()
        even = torch.full_like(informed, 1 / informed.shape[-1])
        if self._runs.dy is None:
            starts = [even, informed + 0.1 * even]
        else:
            starts = [informed + 1e-3 * even, even]
        several = self._observations.sites.rows <= _MULTIMODAL_ROWS and informed.shape[-1] > 1
        return torch.stack(starts if several else starts[:1], 1)


class Projected(Surrogate):
    """A θ for each PLS component. A trial that uses fewer has zero weights for the rest."""

    n_components: Tensor

    def _register_choices(self) -> None:
        super()._register_choices()
        self.register_buffer(
            "n_components",
            torch.full_like(self.calibration, self._most_components, dtype=torch.long),
        )

    @property
    def _most_components(self) -> int:
        asked, d = self._settings.n_components, self._runs.X.shape[-1]
        return min(_MOST_AUTO_COMPONENTS, d) if asked == AUTO else int(asked or min(3, d))

    def _kernel_weights(self) -> Tensor | None:
        return self._component_weights()

    def _component_weights(self) -> Tensor:
        weights = pls_weights(self, self._most_components)
        return weights * (
            torch.arange(weights.shape[-1], device=weights.device)
            < self.n_components.view(-1, 1, 1)
        )

    def _starts(self) -> Tensor:
        h, X = self._most_components, self._runs.X
        starts = X.new_full((1, h), 1 / h)
        if h > 1 and self._observations.sites.rows <= _MULTIMODAL_ROWS:
            dominant = torch.eye(min(h, 3), h, dtype=X.dtype, device=X.device).clamp_min(
                _MINOR_COMPONENT
            )
            starts = torch.cat([starts, dominant])
        return starts.expand(len(X), -1, -1)

    def _candidates(self) -> dict[str, list[float]]:
        asked = (
            {"n_components": [*range(1, 1 + self._most_components)]}
            if self._settings.n_components == AUTO
            else {}
        )
        return super()._candidates() | asked

    def _facts(self) -> dict[str, object]:
        return {"n_components": summary(self.n_components)} | super()._facts()
