"""How a candidate reads the runs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ....data.input_transform import InputTransform
from ....data.observations import Observations, observe
from ....data.runs import Runs
from ....data.scaling import Scaling
from ....data.warping import Warp

_LEAST_SPAN = 1.01  # an input that varies by a lesser factor has no use for a power
# The share of the least run down to which a power is followed. Where the inputs reach zero, a
# query there is likely, and must not be far from the runs.
_FLOOR, _FLOOR_ABOVE_ZERO = 0.01, 0.5


@dataclass(frozen=True)
class Transform:
    """With powers of one, a tilt of zero and gains of one, the runs are as given."""

    floors: Tensor  # (B, 1, d); zero for an input that cannot take a power
    powers: Tensor  # (B, 1, d)
    gains: Tensor  # (B, 1, d)
    tilt: Tensor  # (B,), as in `Warp.tilted`

    @staticmethod
    def identity(runs: Runs, gains: Tensor | None = None) -> Transform:
        floors = input_floors(runs)
        gains = torch.ones_like(floors) if gains is None else gains
        return Transform(floors, torch.ones_like(floors), gains, torch.zeros_like(runs.X[:, 0, 0]))

    @property
    def count(self) -> Tensor:
        """How many of the inputs and the output it bends, (B,)."""
        return (self.powers != 1).sum((1, 2)) + (self.tilt != 0)

    @property
    def free_count(self) -> int:
        """Of one trial. A power that ends at the logarithm has not been tuned."""
        return int(self.count) - int((self.powers == 0).sum())

    def differs_from(self, given: Transform) -> bool:
        return bool(self.count > 0) or not self.gains.equal(given.gains)

    def label(self) -> str:
        """Of one trial, for a user."""
        bent = int((self.powers != 1).sum())
        parts = ["a logarithm of y"] * bool(self.tilt != 0)
        parts += [f"a logarithm or power of {bent} input{'s' * (bent > 1)}"] * (bent > 0)
        return " and ".join(parts) or "a factor on dy"

    def of_inputs(self) -> InputTransform:
        bent = self.powers != 1
        return InputTransform(self.floors * bent, self.powers * bent, self.gains)

    def observed(self, runs: Runs) -> tuple[Scaling, Observations]:
        seen = self.of_inputs().runs(runs)
        scaling = Scaling.of(seen)
        values = scaling.values(runs.y).nan_to_num(0.0)
        warp = Warp.tilted(values, self.tilt, torch.full_like(self.tilt, 2.0))
        scaling = replace(scaling, warp=warp.parameters)
        return scaling, observe(seen, scaling)


def input_floors(runs: Runs) -> Tensor:
    """As in `InputTransform`, for the inputs that keep one sign; zero for the others."""
    X = runs.X
    box = X if runs.bounds is None else torch.cat([X, runs.bounds], 1)
    sign = (box >= 0).all(1, keepdim=True).double() - (box <= 0).all(1, keepdim=True).double()
    least = X.abs().where(X != 0, torch.inf).amin(1, keepdim=True)
    reaches_zero = (box == 0).any(1, keepdim=True)
    floor = torch.where(reaches_zero, least * _FLOOR_ABOVE_ZERO, least * _FLOOR)
    varies = X.abs().amax(1, keepdim=True) > _LEAST_SPAN * least
    return (sign * floor).where(varies, 0.0)


def may_warp(runs: Runs) -> Tensor:
    """(B,): a gradient is warped by its own value, so it needs one."""
    if runs.dy is None:
        return torch.ones_like(runs.y[:, 0], dtype=torch.bool)
    return (runs.y.isfinite() | runs.dy.isnan().all(-1)).all(1)
