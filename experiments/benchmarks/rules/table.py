"""Every rule that can be switched off, in the order of the pipeline."""

from dataclasses import replace
from typing import Any

import torch

from torch_gekpls.fitting.automatic.coarse.estimation import coupled
from torch_gekpls.fitting.likelihood.priors import Range
from torch_gekpls.fitting.likelihood.shapes import _root

from .switching import EVERY_FIT, Change, Rule, altering, answering, returning, setting


def _rule(name: str, target: str, change: Change, *seen_in: str) -> Rule:
    return Rule(name, {target: change}, seen_in)


def _only_kernel(matern_share: float) -> Change:
    return altering(lambda spec: replace(spec, matern_share=0.0 * spec.levels + matern_share))


def _at_random(_: Any, order: torch.Tensor, count: int, size: int) -> torch.Tensor:
    return order[:, : count * size].view(-1, count, size)


_A, _T, _G, _N = "automatic.", "automatic.transforms.", "automatic.gradients.", "automatic.network."
_GAINS = f"{_A}pipeline.mended_gains"
_DOUBTED, _READING = f"{_A}pipeline.are_doubted", f"{_A}pipeline._best_reading"
_E, _C = ".state.extrapolation.", ".state.calibration."
_WEIGHED = f"{_G}weighing.weighed"

_SCREENING = [
    _rule("failed runs", ".data.outliers.absurd_values", answering(False)),
    _rule("wild gradients", ".data.outliers._wild_gradients", answering(False)),
    _rule(
        "a heavy tail is not wild",
        ".data.outliers._TAIL_IN_QUARTILES",
        setting(0.0),
        f"{_A}pipeline.without_wild",
    ),
    _rule(
        "wild gradients judged in logarithms",
        f"{_A}screening._in_likely_logarithms",
        returning(0),
        f"{_A}pipeline.without_wild",
    ),
    _rule(
        "clusters thinned",
        f"{_A}thinning._SHARPEST_FALL",
        setting(1e9),
        f"{_A}thinning.farthest_first",
    ),
    _rule("steep gradients may be true", f"{_A}pipeline.may_be_true", answering(False)),
    _rule("noise from the clusters", f"{_A}forms.with_noise_of_clusters", returning(0)),
]
_SEARCH = [
    _rule("the kernel's rough part", f"{_A}forms.free_spec", _only_kernel(0.0)),
    _rule("the kernel's smooth part", f"{_A}forms.free_spec", _only_kernel(1.0)),
    _rule("three starting sizes", "likelihood.search._STARTING_SIZES", setting((1.0,)), EVERY_FIT),
    _rule(
        "guesses from the gradients",
        "likelihood.shapes._shapes_of_derivatives",
        setting(lambda _: []),
    ),
    _rule(
        "a guess from their variances",
        "likelihood.shapes._shapes_of_derivatives",
        altering(lambda shapes: shapes[:1]),
    ),
    _rule(
        "each input's own scale",
        "likelihood.search.RANGES",
        lambda ranges: ranges | {"scales": Range(0, 0, 1, 1)},
        EVERY_FIT,
    ),
    _rule("rotated axes", "likelihood.search.own_rotation", setting(lambda *_: None)),
    _rule(
        "axes from other blocks",
        "likelihood.shapes._unseen_roots",
        setting(lambda deviations, blocks: blocks.each(_root(deviations))),
    ),
    _rule(
        "no axes from few runs",
        "likelihood.shapes.RUNS_PER_AXIS",
        setting(0),
        "likelihood.search.own_rotation",
    ),
    _rule("neighbourhoods as blocks", "likelihood.blocks._neighbourhoods", setting(_at_random)),
    _rule(
        "curvature corrected by steps",
        "likelihood.scoring._MOST_CORRECTION",
        setting(1.0),
        EVERY_FIT,
    ),
    _rule("an even nugget", "likelihood.block_likelihood._EVEN_NUGGET", setting(0.0), EVERY_FIT),
    _rule("parts need evidence", "likelihood.pruning._optional_parts", setting(lambda _: [])),
    _rule(
        "a second search without noise", "likelihood.pruning._may_be_roughness", answering(False)
    ),
    _rule("a nugget on rotated slopes", "likelihood.estimate._slope_nugget", answering(0)),
]
_GAIN_RULES = [
    _rule("gross gains", _GAINS, setting(lambda *_: {})),
    _rule("gains only if suspect", f"{_A}pipeline.may_be_wrong", answering(True)),
    _rule(
        "a common gain is searched again",
        f"{_G}gains.is_off",
        answering(False),
        _GAINS,
    ),
    _rule(
        "gains judged in logarithms",
        f"{_G}gains.guessed_transform",
        returning(1),
        _GAINS,
    ),
    _rule(
        "normalised inputs", f"{_G}gains._common_units", altering(lambda units: units[:1]), _GAINS
    ),
    _rule("gains rounded to one", f"{_G}gains._GROSS_GAIN", setting(1.0), _GAINS),
    _rule("most runs may refute a gain", f"{_G}gains._REFUTING_DEVIATIONS", setting(1e9), _GAINS),
    _rule("alike derivatives are kept", f"{_G}gains._UNLIKE_SHARE", setting(0.0), _GAINS),
]
_TRANSFORMS = [
    _rule("powers of the inputs", f"{_T}transform.input_floors", answering(0)),
    Rule(
        "the warp",
        {f"{_T}{module}.may_warp": answering(False) for module in ("logarithms", "search")},
    ),
    _rule(
        "a start at logarithms",
        f"{_T}search.guessed_transform",
        returning(1),
    ),
    _rule(
        "power laws get the benefit of the doubt",
        f"{_T}logarithms._benefit_of_the_doubt",
        answering(0),
        f"{_T}search.guessed_transform",
    ),
    _rule(
        "simple powers are preferred",
        f"{_T}search._SIMPLE_VALUES",
        setting(()),
        f"{_A}candidates.likeliest_transform",
    ),
    _rule("powers are rounded", f"{_T}search._RESOLUTION", setting(0.0), f"{_T}search._simplified"),
    _rule("on few rows, transforms need evidence", f"{_T}search._is_credible", answering(True)),
    _rule(
        "a common gain is searched",
        f"{_T}search.free_parameters",
        altering(lambda free: {k: x for k, x in free.items() if k != "gain"}),
    ),
    _rule("a warp by itself", f"{_A}candidates._transformed", altering(lambda tried: tried[:1])),
    _rule("the warp's reach", f"{_E}_REACH", setting(1e6), f"{_A}judging.with_reach"),
    _rule(
        "true logarithms reach further",
        f"{_E}_TRUE_LOGARITHM",
        setting(1.0),
        f"{_A}judging.with_reach",
    ),
    _rule("a warped output keeps its sign", f"{_A}limits.sign_margin", answering(0)),
    _rule(
        "unless the fit is accurate",
        f"{_A}limits._ACCURATE",
        setting(0.0),
        f"{_A}pipeline.with_limits",
    ),
    _rule("doubt beyond the runs", f"{_E}_squared_change", answering(0)),
]
_TRENDS = [
    _rule(
        "a linear trend",
        f"{_A}judging.plausible_trends",
        altering(lambda trends: trends._replace(plain=0 * trends.plain)),
    ),
    _rule("a curved trend", f"{_A}candidates._may_curve", answering(False)),
    _rule(
        "a curve explains most inputs",
        f"{_A}trends._explains_most_slots",
        answering(True),
        f"{_A}judging.plausible_trends",
    ),
    _rule(
        "three rows for a term",
        f"{_A}trends._is_affordable",
        answering(True),
        f"{_A}judging.plausible_trends",
    ),
    _rule(
        "exact polynomials",
        f"{_A}trends._is_exact",
        answering(False),
        f"{_A}judging.plausible_trends",
    ),
]
_JUDGING = [
    _rule("a charge for tuning", f"{_A}charges._TUNING", setting(0.0), EVERY_FIT),
    Rule(
        "a charge for a change",
        {f"{_A}{module}.CHANGE": setting({}) for module in ("judging", "plain")},
        (EVERY_FIT,),
    ),
    _rule("a charge for free scales", f"{_A}judging._spent_on_scales", answering(0)),
    _rule("a charge for a curved trend", f"{_A}judging._for_curved_trend", setting(lambda *_: {})),
    _rule("uneven noise", f"{_A}score.for_uneven_noise", setting(lambda _: {})),
    _rule("overconfidence", f"{_A}score._overconfidence", answering(1.0)),
    _rule("probes beyond the runs", f"{_A}region._with_ends", returning(0)),
    _rule("a shear by inputs with gaps", f"{_A}candidates._may_shear", answering(False)),
    _rule("plain candidates", f"{_A}plain._may_be_plain", answering(False)),
    _rule("all the runs judge a rival", f"{_A}forms._differ_in_kind", answering(False)),
    _rule("false noise is dropped", f"{_A}easing._has_refuted_noise", answering(False)),
    _rule("the warp is eased", f"{_A}easing._or_milder", returning(0)),
    _rule("intervals allow for tuning", f"{_C}_TUNING_POWER", setting(0.0), EVERY_FIT),
    _rule("intervals allow for luck", f"{_C}_LEAST_SURPRISE", setting(1.0), EVERY_FIT),
    _rule("the polish", f"{_A}candidates.polished", returning(1)),
    _rule(
        "polish without flat axes",
        f"{_A}polish._NEGLIGIBLE_AXIS",
        setting(-1.0),
        f"{_A}polish._axes_that_matter",
    ),
]
_WEIGHING = [
    _rule("a gain or a discrepancy", _WEIGHED, setting(lambda state, _: state.fit)),
    _rule(
        "the discrepancy's own scales",
        f"{_G}weighing._scales_each_input",
        answering(False),
        _WEIGHED,
    ),
    _rule("values alone", _DOUBTED, answering(False)),
    _rule(
        "rough fits are doubted",
        f"{_G}doubts._may_pass_for_roughness",
        answering(False),
        _DOUBTED,
    ),
    _rule(
        "helpful gradients are cleared",
        f"{_G}doubts._clearly_help",
        answering(False),
        _DOUBTED,
    ),
    _rule(
        "noise may hide a power law",
        f"{_G}doubts._may_hide_a_power_law",
        answering(False),
        _DOUBTED,
    ),
    _rule(
        "unresolved fits keep gradients",
        f"{_G}doubts.is_unresolved",
        answering(False),
        _DOUBTED,
    ),
    _rule(
        "a charge for overruling", f"{_A}pipeline.for_overruling", setting(lambda *_: {}), _READING
    ),
    _rule("a charge for distrust", f"{_A}charges._DISTRUST", setting(0.0), _READING),
    _rule(
        "neighbours must prove a gain",
        "diagnosis.causes._PROVING_DEVIATIONS",
        setting(-1e9),
        "diagnosis.report.trust_warning",
    ),
]
_NETWORK = [
    _rule("the network", f"{_N}weighing.may_try", answering(False)),
    _rule("no network on a close fit", f"{_N}weighing._is_beatable", answering(True)),
    _rule(
        "a network of unwarped values",
        f"{_N}weighing._unwarped",
        setting(lambda state: (state, state.fit.network.warp)),
    ),
    _rule(
        "its inputs are stretched",
        f"{_N}training.STRETCH_POWER",
        setting(0.0),
        f"{_N}training._stretch",
    ),
    _rule(
        "its unseen errors are discounted",
        f"{_N}weighing._UNSEEN_SHARE",
        setting(1.0),
        f"{_N}weighing.weighed_in",
    ),
    _rule(
        "its weight is raised",
        f"{_N}weighing._ENSEMBLE_GAIN",
        setting(1.0),
        f"{_N}weighing.best_weight",
    ),
]
_COARSE = [
    _rule("the coarse model", f"{_A}pipeline.with_coarse_model", returning(0)),
    _rule(
        "a warp of both levels",
        f"{_A}coarse.estimation._POWERS",
        setting(()),
        f"{_A}coarse.choice.coupled",
    ),
    _rule("axes from the coarse model", f"{_A}coarse.estimation._needs_a_guide", answering(False)),
    _rule(
        "a linear trend between levels",
        f"{_A}coarse.estimation.LINEAR",
        setting(0),
        f"{_A}coarse.estimation._trend_levels",
    ),
    _rule("its likelihood counts", f"{_A}coarse.choice.for_evidence", setting(lambda *_: {})),
    _rule("a line between the levels", f"{_A}coarse.choice.on_a_line", setting(coupled)),
    _rule("a missed feature", f"{_A}coarse.choice._for_missed_feature", setting(lambda *_: {})),
]
_FIELDS = [
    _rule("unrelated outputs lead", f"{_A}field._are_unrelated", answering(False)),
    _rule(
        "more leaders while they gain",
        f"{_A}field._USUAL_GAIN",
        setting(1e9),
        f"{_A}field._goes_on",
    ),
    _rule(
        "followers take a like warp",
        f"{_A}field._like_tilt",
        answering(0),
    ),
]
_MANY_RUNS = [
    _rule("a fair sample is solved exactly", "many_runs.subset._is_fair", answering(True)),
    _rule(
        "wild runs among many",
        "many_runs.screening.Screen.in_chunks",
        setting(lambda _, runs: (runs, runs.y.new_zeros(len(runs.y)).long())),
    ),
    _rule("a sweep in many inputs", "many_runs.correcting.spans_few_directions", answering(True)),
    _rule("patches in few", "many_runs.correcting.spans_few_directions", answering(False)),
    _rule("corrections are weighed", "many_runs.correcting._gain", answering(1)),
    _rule("length scales for inducing points", "many_runs.inducing.best_process", returning(2)),
    _rule(
        "inducing points where the fit is poor",
        "many_runs.inducing.choose_inducing",
        setting(lambda train, _, __, count: train.sites.points[:, :count]),
    ),
]

RULES = {
    rule.name: rule
    for step in (
        _SCREENING,
        _SEARCH,
        _GAIN_RULES,
        _TRANSFORMS,
        _TRENDS,
        _JUDGING,
        _WEIGHING,
        _NETWORK,
        _COARSE,
        _FIELDS,
        _MANY_RUNS,
    )
    for rule in step
}
