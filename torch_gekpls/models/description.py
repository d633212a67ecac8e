"""What a model's repr says."""

from ..data.warping import Warp
from ..fitting.recipe import Facts, summary
from ..fitting.state import State
from ..kernels.profiles import KERNELS
from ..kernels.trends import LEVEL_NAMES
from ..solvers.process import ON_SLOPES, ON_VALUES
from .posterior import Posterior


def describe(state: State) -> str:
    layout, (_, n, d), recipe = state.runs.layout, state.runs.X.shape, state.recipe
    shape = {"n": n, "d": d, "trials": layout.trials, "outputs": layout.outputs}
    facts: Facts = {name: value for name, value in shape.items() if value}
    if not state.runs.X.is_meta:
        for part in (recipe.observer, recipe.metric, recipe.fitter):
            facts |= part.facts(state)
        facts |= _process(state)
        facts = facts | _transforms(state) | facts
    return ", ".join(f"{name}={value}" for name, value in facts.items())


def _process(state: State) -> Facts:
    fit = state.fit
    facts: Facts = {"kernel": summary(fit.matern, KERNELS)}
    facts["trend"] = summary(fit.levels, LEVEL_NAMES)
    if not fit.fitted:
        return facts | {"fitted": False}
    process = fit.process()
    if process.noise is not None and fit.learned[:, ON_VALUES].any():
        deviation = (process.noise[:, ON_VALUES] * process.variance).sqrt()
        facts["noise_std"] = summary(deviation * fit.scaling.spread[:, 0])
    if fit.learned[:, ON_SLOPES].any():
        observations = state.observations
        noise = (process.row_noise(observations) * observations.sites.mask())[:, 1:].sum((1, 2))
        share = noise * process.variance / observations.targets[:, 1:].square().sum((1, 2))
        facts["relative_gradient_noise"] = summary(share.nan_to_num(0.0, 0.0).sqrt())
    return facts


def _transforms(state: State) -> Facts:
    """What only `gk.fit` chooses."""
    scaling, wild = state.fit.scaling, state.fit.choices.wild_gradients
    if scaling.warp is None:
        return {}
    scales = Posterior(state).length_scales() / scaling.width[:, 0]
    facts: Facts = {"noise_std": 0, "length_scales": f"{summary(scales)} of the ranges"}
    facts["warp"] = summary(Warp(scaling.warp).bends, ("none", "log"))
    if scaling.rotation is not None:
        facts["relative_gradient_noise"] = 0
        facts["axes"] = summary(scaling.rotates, ("inputs", "rotated"))
    if wild is not None and wild.any():
        facts["wild_gradients"] = summary(wild)
    return facts
