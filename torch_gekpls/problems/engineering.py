"""The paper's problems P1 to P8, with its misprints corrected (docs/paper.md lists them)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..support.tensors import running_sums

_GRAVITY = 9.80665


def beam_deflection(x: Tensor) -> Tensor:
    t, b = x.unbind(-1)
    return 2.1952 / (t**3 * b)


def beam_bending_stress(x: Tensor) -> Tensor:
    t, b = x.unbind(-1)
    return 504000 / (t**2 * b)


def beam_shear_stress(x: Tensor) -> Tensor:
    t, h, length, _ = x.unbind(-1)
    radius = (0.25 * (length**2 + (h + t) ** 2)).sqrt()
    direct = 6000 / (math.sqrt(2) * h * length)
    moment = 2 * 0.707 * h * length * (length**2 / 12 + 0.25 * (h + t) ** 2)
    torsional = 6000 * (14 + 0.5 * length) * radius / moment
    return (direct**2 + torsional**2 + length * direct * torsional / radius).sqrt()


def borehole(x: Tensor) -> Tensor:
    rw, r, Tu, Hu, Tl, Hl, L, Kw = x.unbind(-1)
    log_ratio = (r / rw).log()
    resistance = log_ratio * (1 + 2 * L * Tu / (log_ratio * rw**2 * Kw) + Tu / Tl)
    return 2 * math.pi * Tu * (Hu - Hl) / resistance


def robot_arm(x: Tensor) -> Tensor:
    lengths, angles = x[..., 0::2], running_sums(x[..., 1::2])
    return torch.hypot((lengths * angles.cos()).sum(-1), (lengths * angles.sin()).sum(-1))


def wing_weight(x: Tensor) -> Tensor:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.unbind(-1)
    cosine = sweep.deg2rad().cos()
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loading = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loading + area * paint


def _shafts_and_discs(x: Tensor) -> tuple[Tensor, ...]:
    """Three shafts (diameter, length, material), then two discs (diameter, thickness, density)."""
    parts = x.unflatten(-1, (5, 3))
    return (*parts[..., :3, :].unbind(-1), *parts[..., 3:, :].unbind(-1))


def torsion_weight(x: Tensor) -> Tensor:
    parts = x.unflatten(-1, (5, 3))
    return (math.pi * (parts[..., 0] / 2) ** 2 * parts[..., 1] * parts[..., 2]).sum(-1)


def torsion_frequency(x: Tensor) -> Tensor:
    shaft, length, modulus, disc, thickness, density = _shafts_and_discs(x)
    K1, K2, K3 = (math.pi * modulus * shaft / (32 * length)).unbind(-1)
    mass = density * math.pi * thickness * disc / (4 * _GRAVITY)
    J1, J2 = (0.5 * mass * (disc / 2) ** 2).unbind(-1)
    b = (K1 + K2) / J1 + (K2 + K3) / J2
    c = (K1 * K2 + K2 * K3 + K3 * K1) / (J1 * J2)
    return ((b - (b**2 - 4 * c).sqrt()) / 2).sqrt() / (2 * math.pi)


def _within_a_tenth(*nominal: float) -> list[tuple[float, float]]:
    return [(0.9 * value, 1.1 * value) for value in nominal]


_BOREHOLE_BOX = (
    (0.05, 100, 63070, 990, 63.1, 700, 1120, 9855),
    (0.15, 50000, 115600, 1110, 116, 820, 1680, 12045),
)
_WING_BOX = (
    (150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025),
    (200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08),
)
_DISCS = (12, 3, 0.28, 14, 4, 0.1)
ENGINEERING: dict[str, tuple[Callable[[Tensor], Tensor], list[tuple[float, float]]]] = {
    "P1": (beam_deflection, [(5, 10), (0.1, 1)]),
    "P2": (beam_bending_stress, [(5, 10), (0.1, 1)]),
    "P3": (beam_shear_stress, [(5, 10), (0.125, 1), (5, 10), (0.1, 1)]),
    "P4": (borehole, list(zip(*_BOREHOLE_BOX, strict=True))),
    "P5": (robot_arm, [(0, 1), (0, 2 * math.pi)] * 4),
    "P6": (wing_weight, list(zip(*_WING_BOX, strict=True))),
    "P7": (torsion_weight, _within_a_tenth(2, 10, 0.28, 1.82, 12, 0.16, 2.25, 8, 0.1, *_DISCS)),
    "P8": (
        torsion_frequency,
        _within_a_tenth(2, 10, 1.17e7, 1.82, 12, 6.2e6, 2.25, 8, 3.9e6, *_DISCS),
    ),
}
