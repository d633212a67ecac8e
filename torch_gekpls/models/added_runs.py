"""Whether added runs have upset a model whose form was chosen without them.

A run outside the range of a logarithm does that, and so does a gradient that has blown up.
"""

import torch

from ..state.state import State
from .posterior import Posterior

_PROBES = 64  # an upset reaches far, so few points show it
_DEVIATIONS = 10.0  # a sound run moves the mean by about one, and seldom by three
_HARMLESS_SHIFT = 0.01  # of the values' spread; a nearly exact model moves by many deviations


@torch.no_grad()
def upset_warning(before: State, after: State) -> str | None:
    """If the mean between the old runs has moved far beyond its own error bars."""
    runs = before.runs.X[:, :: -(-before.size.n // _PROBES)]
    between = (runs + runs.roll(1, 1)) / 2
    old, new = Posterior(before), Posterior(after)
    shift = (new.mean(between) - old.mean(between)).square().mean(1).sqrt()
    is_large = shift > _HARMLESS_SHIFT * before.fit.scaling.spread[:, 0]
    if not is_large.any():
        return None
    deviations = is_large * shift / old.variance(between).mean(1).sqrt()
    if not deviations.max() > _DEVIATIONS:
        return None
    return (
        f"the added runs do not suit the model{before.runs.layout.which(int(deviations.argmax()))}"
        f": they moved its predictions by {deviations.max():.2g} times their error bars"
    )
