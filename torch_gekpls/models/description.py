"""What a model says of itself: its repr, and why it was chosen."""

from dataclasses import replace

from torch import Tensor

from ..data.warping import Warp
from ..kernels.trends import LEVEL_NAMES
from ..solvers.process import ON_SLOPES, ON_VALUES
from ..state.parts import Facts, summary
from ..state.state import State
from ..support.names import KERNELS
from ..support.reporting import listed
from .posterior import Posterior

_HOW_TO_READ = """\
Each choice went to the model with the least score, which estimates its error at a new run.
Errors are shares of the spread of y. "Held out" is the error at runs that were predicted from the
others, and "expected" is what the model expects between the runs and just beyond them. The score
is their geometric mean, times a charge for each way in which they flatter that model."""


def explain(state: State) -> str:
    if state.explanation is not None:
        choices = f"{_HOW_TO_READ}\n\n{state.explanation}"
    elif state.recipe.fitter.chooses_its_form:
        choices = (
            "This model came from a state_dict or an earlier release, which kept no record of its "
            "choices. fit() makes one."
        )
    elif not state.fit.fitted:
        choices = "This model has not been fitted. Call fit()."
    else:
        choices = (
            "A named model has the form that you gave it, and the length scales that make the runs "
            "most likely. Only gk.fit compares models."
        )
    return f"{choices}\n\nThe model: {describe(state)}"


def describe(state: State) -> str:
    layout, (_, n, d), recipe = state.runs.layout, state.runs.X.shape, state.recipe
    d = d if layout.space is None else len(layout.space.inputs)
    shape = {"n": n, "d": d, "trials": layout.trials, "outputs": layout.outputs}
    facts: Facts = {name: value for name, value in shape.items() if value}
    if not state.runs.X.is_meta:
        facts |= recipe.observer.facts(state.fit) | recipe.metric.facts(state.fit)
        facts |= recipe.fitter.facts(state) | _process(state)
        facts = facts | _transforms(state) | facts
    return ", ".join(f"{name}={value}" for name, value in facts.items())


def _process(state: State) -> Facts:
    fit = state.fit
    share = fit.matern_share
    kinds = (share == 1).long() + 2 * ((share > 0) & (share < 1))
    facts: Facts = {"kernel": summary(kinds, (*KERNELS, "+".join(KERNELS)))}
    facts["trend"] = summary(fit.levels, LEVEL_NAMES)
    if not fit.fitted:
        return facts | {"fitted": False}
    process = fit.process()
    if fit.learned[:, ON_VALUES].any():
        learned = Posterior(replace(state, runs=replace(state.runs, noise=None))).noise()
        facts["noise_std"] = summary(learned.sqrt())
    if fit.learned[:, ON_SLOPES].any():
        facts["relative_gradient_noise"] = summary(process.relative_slope_noise(state.observations))
    return facts


def _transforms(state: State) -> Facts:
    """What only `gk.fit` chooses."""
    scaling, wild = state.fit.scaling, state.fit.choices.wild_gradients
    if scaling.warp is None:
        return {}
    transform, scales = state.fit.input_transform, state.fit.relative_length_scales()
    facts: Facts = {"noise_std": 0, "length_scales": f"{summary(scales)} of the ranges"}
    facts["warp"] = summary(Warp(scaling.warp).bends, ("none", "log"))
    facts["network"] = summary(state.fit.network.weight)
    if (coupling := state.fit.coupling).weight is not None:
        facts["low_fidelity"] = summary(
            coupling.weight * scaling.spread[:, 0] / coupling.spread[:, 0]
        )
    if scaling.rotation is not None:
        facts["relative_gradient_noise"] = 0
        facts["axes"] = summary(scaling.rotates, ("inputs", "rotated"))
        facts["gradient_trust"] = summary(state.fit.trust)
        if transform.gains.any() and ((gains := transform.gains[transform.gains != 0]) != 1).any():
            facts["gradient_gain"] = summary(gains)
        if not transform.gains.all():
            facts["ignored_derivatives"] = _inputs(state, transform.gains == 0)
    if transform.bends:
        bent, powers = transform.floors != 0, transform.powers
        for name, chosen in (("log_inputs", powers == 0), ("power_inputs", powers != 0)):
            if (bent & chosen).any():
                facts[name] = _inputs(state, bent & chosen)
    if wild is not None and wild.any():
        facts["wild_gradients"] = summary(wild)
    return facts


def _inputs(state: State, chosen: Tensor) -> str:
    """The inputs that are `chosen` (B, 1, d) in any fit, by name or by position from 0."""
    axes, names = chosen.any(0)[0].nonzero()[:, 0].tolist(), state.runs.layout.input_names
    return f"[{listed([names[axis] for axis in axes] if names else axes)}]"
