"""A model's mean as a plain module: no checks, no branches on data, and constants folded in."""

import torch
from torch import Tensor, nn

from ..data.input_transform import InputTransform
from ..data.observations import Sites
from ..data.warping import Warp
from ..kernels.expansion import Expansion
from ..kernels.network import Network
from ..kernels.patchwork import Cells, Patchwork
from ..kernels.profiles import Profile
from ..kernels.trends import CONSTANT, QUADRATIC
from ..solvers.process import PosteriorMean
from ..state.coupling import Coupling
from ..state.extrapolation import levelled
from ..state.state import State
from ..support.tensors import entries, plain_tensors
from .coarse import Level


class _Constants(nn.Module):
    def _hold(self, **tensors: Tensor | None) -> None:
        for name, tensor in tensors.items():
            copy = tensor if tensor is None else tensor.clone(memory_format=torch.contiguous_format)
            self.register_buffer(name, copy)


class _KernelSum(_Constants):
    """`Expansion.values` of points that are not yet multiplied by `unit` (B, 1, d)."""

    def __init__(self, expansion: Expansion, unit: Tensor) -> None:
        super().__init__()
        sites, precision, profile = expansion.sites, expansion.precision, expansion.profile
        self.profile = None if isinstance(profile.matern_share, Tensor) else profile
        if self.profile is None:
            share, rate = profile.per_trial(precision[:, 0])
            self._hold(matern_share=share, gaussian_rate=rate)
        self.by_differences, self.is_flat = sites.step is not None, expansion.is_flat
        if self.by_differences:
            self._hold(points=sites.points, axes=sites.axes, seen=sites.seen, step=sites.step)
            self._hold(weights=expansion.weights, precision=precision, unit=unit)
            return
        if self.is_flat:
            self._hold(constant=expansion.plane[0], slopes=expansion.plane[1] * unit.mT)
        norms, centres, curvature = expansion.distance_terms
        self._hold(
            curvature=curvature * unit.square().mT,
            centres=centres * unit.mT,
            norms=norms,
            weights=expansion.weights[:, :1],
            pulls=(expansion.pulls * unit).mT if sites.slots > 1 else None,
            # The Gaussian kernel is its own derivative, so its two sums are one.
            anchors=expansion.weights[:, :1] * profile.is_gaussian - expansion.anchors,
        )

    def forward(self, x: Tensor) -> Tensor:
        held: dict = self._buffers  # attributes would take as long as the arithmetic
        profile = self.profile or Profile(held["matern_share"], held["gaussian_rate"])
        if self.by_differences:
            sites = Sites(held["points"], held["axes"], held["seen"], held["step"])
            expansion = Expansion.of(sites, held["weights"], held["precision"], profile)
            return expansion.values(x * held["unit"])
        s = torch.baddbmm(held["norms"], x, held["centres"]) + torch.bmm(x * x, held["curvature"])
        terms = (profile.drops if self.is_flat else profile.terms)(
            s, 1 + (held["pulls"] is not None)
        )
        if held["pulls"] is None:
            parts = terms[0] * held["weights"]
        else:
            parts = torch.baddbmm(held["anchors"], x, held["pulls"]) * terms[1]
            parts = (
                parts if profile.is_gaussian else torch.addcmul(parts, terms[0], held["weights"])
            )
        if not self.is_flat:
            return parts.sum(-1)
        return parts.sum(-1) + (held["constant"] + torch.bmm(x, held["slopes"])[..., 0])


class _Patches(_Constants):
    """`Patchwork.values` likewise, from every patch."""

    def __init__(self, patchwork: Patchwork, unit: Tensor) -> None:
        super().__init__()
        self._hold(unit=unit, constants=patchwork.constants, **vars(patchwork.cells))
        one = torch.ones_like(patchwork.expansions[0].precision[:, None])
        self.sums = nn.ModuleList(_KernelSum(expansion, one) for expansion in patchwork.expansions)

    def forward(self, x: Tensor) -> Tensor:
        held: dict = self._buffers
        cells, x = Cells(held["centres"], held["spreads"], held["metric"]), x * held["unit"]
        amounts, offsets = held["constants"], cells.offsets(x)
        for part in self.sums:
            amounts = amounts + part(offsets)
        return (amounts.unflatten(0, cells.spreads.shape).mT * cells.windows(x)).sum(-1)


class _Members(_Constants):
    """`Network.values` likewise."""

    def __init__(self, network: Network, unit: Tensor) -> None:
        super().__init__()
        self._hold(unit=unit, **{name: getattr(network, name) for name in vars(Network())})

    def forward(self, x: Tensor) -> Tensor:
        held: dict = self._buffers
        network = Network(held["weight"], held["first"], held["hidden"], held["last"], held["warp"])
        return network.values_at_once(x * held["unit"])


class _Coarse(_Constants):
    """The coarse model's part of the scaled values, from the user's points."""

    def __init__(self, level: Level, coupling: Coupling) -> None:
        super().__init__()
        self.model = FrozenMean(level.state)
        self._hold(order=coupling.weight.new_tensor(level.order).long(), **entries(coupling))

    def forward(self, X: Tensor) -> Tensor:
        held: dict = self._buffers
        coupling = Coupling(held["weight"], held["shift"], held["spread"], held["warp"])
        return coupling.values(self.model.of_fits(X.index_select(-1, held["order"])))


class FrozenMean(_Constants):
    """Maps queries to what `predict` gives. It holds copies, and no reference to the model."""

    def __init__(self, state: State) -> None:
        super().__init__()
        scaling, transform, mean = state.fit.scaling, state.fit.input_transform, state.solver.mean
        self.trials, self.outputs = state.runs.layout.trials, state.runs.layout.outputs
        rotation, unit = None, 1 / scaling.width
        if scaling.rotation is not None and scaling.rotates.any():
            rotation, unit = unit.mT * scaling.rotation, torch.ones_like(unit)
        bends = scaling.bends
        constant, linear, quadratic = _polynomial(mean, unit)
        self._hold(
            floors=transform.floors if transform.bends else None,
            powers=transform.powers if transform.bends else None,
            centre=scaling.centre,
            rotation=rotation,
            linear=linear,
            quadratic=quadratic,
            constant=constant if bends else None,
            warp=scaling.warp if bends else None,
            shift=scaling.shift if bends else scaling.shift + constant * scaling.spread,
            spread=scaling.spread,
            knee=None if state.extent is None else state.extent.knee,
        )
        self.sums = nn.ModuleList(_KernelSum(expansion, unit) for expansion in mean.expansions)
        if mean.patchwork is not None:
            self.sums.append(_Patches(mean.patchwork, unit))
        if state.fit.network.is_used:
            self.sums.append(_Members(state.fit.network, unit))
        if isinstance(level := state.used_coarse, Level):
            self.coarse = _Coarse(level, state.fit.coupling)

    def forward(self, Xq: Tensor) -> Tensor:
        if not self.trials and self.outputs is None and Xq.ndim == 2:
            return self.of_fits(Xq)[0]
        d, k = self._buffers["centre"].shape[-1], self.outputs or 1  # type: ignore[union-attr]
        Xq = Xq if Xq.ndim > 1 else Xq.reshape(-1, d)
        if self.trials:
            sets = Xq.expand(*self.trials, -1, -1)[..., None, :, :].expand(*self.trials, k, -1, -1)
            mean = self.of_fits(sets.flatten(0, -3)).unflatten(0, (*self.trials, k)).mT
        else:
            mean = self.of_fits(Xq.flatten(0, -2)).T.unflatten(0, Xq.shape[:-1])
        return mean if self.outputs else mean[..., 0]

    def of_fits(self, X: Tensor) -> Tensor:
        """(q, d) or (B, q, d) to (B, q)."""
        held: dict = self._buffers
        if X.shape[-1] != (d := held["centre"].shape[-1]):
            raise ValueError(f"Xq has {X.shape[-1]} columns, but the model has {d} inputs")
        bent = (
            X
            if held["floors"] is None
            else InputTransform(held["floors"], held["powers"]).curve(X)[0]
        )
        x = bent - held["centre"]
        if held["rotation"] is not None:
            x = x @ held["rotation"]
        parts: dict = self._modules
        first, *others = parts["sums"]._modules.values()
        values = first.forward(x)
        for other in others:
            values = values + other.forward(x)
        if "coarse" in parts:
            values = values + parts["coarse"].forward(X)
        if (square := held["quadratic"]) is not None:
            bent = x * square if square.shape[1] == 1 else x @ square
            values = values + ((held["linear"] + bent) * x).sum(-1)
        if held["warp"] is not None:
            values = Warp(held["warp"]).inverse(values + held["constant"])[0]
        values = torch.addcmul(held["shift"], values, held["spread"])
        return values if held["knee"] is None else levelled(values, held["knee"])[0]


def _polynomial(mean: PosteriorMean, unit: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The trend's constant (B, 1), slopes (B, 1, d), and squares (B, 1, d) or matrix (B, d, d)."""
    constant, d = mean.coefficients[:, :1], unit.shape[-1]
    if mean.trend.top == CONSTANT:
        return constant, None, None
    origin = torch.zeros_like(unit)
    linear = mean.trend.gradient(origin, mean.coefficients)
    if mean.trend.top < QUADRATIC:
        squares = (mean.trend.gradient(origin + 1, mean.coefficients) - linear) / 2
        return constant, linear * unit, squares * unit.square()
    corners = torch.eye(d, dtype=unit.dtype, device=unit.device).expand(len(unit), -1, -1)
    matrix = (mean.trend.gradient(corners.contiguous(), mean.coefficients) - linear) / 2
    return constant, linear * unit, matrix * unit * unit.mT


def quick_mean(state: State, X: Tensor) -> FrozenMean | None:
    """The state's own module, if it is the quicker for the points X (B, q, d).

    For one point the time goes to Python, of which the module has half as much.
    """
    if X.shape[:2] != (1, 1) or state.coarse is not None:
        return None
    cache = state.cache
    if cache.module is None and state.backend.exact:
        with cache.lock.held, plain_tensors():
            cache.module = FrozenMean(state)
    return cache.module
