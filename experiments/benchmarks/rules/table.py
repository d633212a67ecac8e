"""Every rule that can be switched off, in the order of the pipeline."""

from dataclasses import replace
from typing import Any

import torch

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
_WINS, _GAINS = f"{_A}candidates.wins", f"{_A}candidates.proposed_gains"
_DOUBTED, _USELESS = f"{_A}pipeline.are_doubted", f"{_A}pipeline.are_useless"
_WEIGHED = f"{_G}weighing.weighed"

_SCREENING = [
    _rule("failed runs", ".data.outliers.absurd_values", answering(False)),
    _rule("wild gradients", ".data.outliers._wild_gradients", answering(False)),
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
    _rule("noise from the clusters", f"{_A}choosing.with_noise_of_clusters", returning(0)),
]
_SEARCH = [
    _rule("the kernel's rough part", f"{_A}choosing.free_spec", _only_kernel(0.0)),
    _rule("the kernel's smooth part", f"{_A}choosing.free_spec", _only_kernel(1.0)),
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
    _rule("gross gains", _GAINS, setting(lambda _, transform: transform.gains)),
    _rule("gains are doubted", f"{_A}candidates._doubt_of_gains", answering(1)),
    _rule("gains only if suspect", f"{_A}candidates._may_have_wrong_derivatives", answering(True)),
    _rule(
        "gains judged in logarithms",
        f"{_A}candidates.guessed_transform",
        setting(lambda contest: contest.as_given()),
    ),
    _rule(
        "normalised inputs", f"{_G}gains._common_units", altering(lambda units: units[:1]), _GAINS
    ),
    _rule("gains rounded to one", f"{_G}gains._GROSS_GAIN", setting(1.0), _GAINS),
    _rule("most runs may refute a gain", f"{_G}gains._REFUTING_DEVIATIONS", setting(1e9), _GAINS),
    _rule("gains must not spoil", f"{_A}candidates._spoils_gradients", answering(False)),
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
        setting(lambda contest: contest.as_given()),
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
        f"{_T}search._simplified",
    ),
    _rule("powers are rounded", f"{_T}search._RESOLUTION", setting(0.0), f"{_T}search._simplified"),
    _rule("transforms need evidence", f"{_T}search._is_likelier", answering(True)),
    _rule(
        "a common gain is searched",
        f"{_T}search.free_parameters",
        altering(lambda free: {k: x for k, x in free.items() if k != "gain"}),
    ),
    _rule(
        "the transforms' search is resumed",
        f"{_A}candidates._resumes_its_search",
        answering(False),
    ),
    _rule(
        "but not on values alone",
        f"{_A}candidates._resumes_its_search",
        answering(True),
    ),
    _rule("the warp's reach", f"{_A}judging.warp_reach", answering(1e6)),
]
_TRENDS = [
    _rule(
        "a linear trend",
        f"{_A}judging.plausible_trends",
        altering(lambda trends: trends._replace(plain=0 * trends.plain)),
    ),
    _rule("a curved trend", f"{_A}candidates._or_with_curved_trend", returning(1)),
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
    _rule("a margin to win by", f"{_A}candidates._MARGIN", setting(1.0), _WINS),
    _rule("probes beyond the runs", f"{_A}region._with_ends", returning(0)),
    _rule("held-out runs count", f"{_A}expected_error._PRIOR_RUNS", setting(1e9), EVERY_FIT),
    _rule("a shear by inputs with gaps", f"{_A}candidates._or_sheared", returning(1)),
    _rule("no credit for a new noise", f"{_A}candidates._invents_noise", answering(False)),
    _rule("false noise is dropped", f"{_A}easing._has_refuted_noise", answering(False)),
    _rule("the warp is eased", f"{_A}easing._with_best_warp", returning(0)),
    _rule("a plain candidate", f"{_A}candidates.may_be_plain", answering(False)),
    _rule("a charge for free scales", f"{_A}judging._spent_on_scales", answering(0)),
    _rule("a warp by itself", f"{_A}candidates._may_hide_a_warp", answering(False)),
    _rule("credit for a likelier transform", f"{_A}candidates._credit", answering(1)),
    _rule(
        "standard errors to win by",
        f"{_A}validation.STANDARD_ERRORS",
        setting(0.0),
        _USELESS,
        f"{_A}coarse.choice.is_better",
    ),
    _rule("optimism", f"{_A}judging._OPTIMISM", setting(0.0), f"{_A}judging.optimism_of"),
    _rule(
        "a logarithm is no parameter",
        f"{_A}judging._spent_on",
        setting(lambda transform: transform.count),
    ),
    _rule("a charge for a curved trend", f"{_A}judging._left_by_trend", answering(1)),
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
    _rule("an iterated discrepancy is checked", f"{_G}weighing._is_borne_out", answering(True)),
    _rule("values alone", _DOUBTED, answering(False)),
    _rule(
        "rough fits are doubted",
        f"{_G}values_alone._may_pass_for_roughness",
        answering(False),
        _DOUBTED,
    ),
    _rule(
        "helpful gradients are cleared",
        f"{_G}values_alone._clearly_help",
        answering(False),
        _DOUBTED,
    ),
    _rule(
        "noise may hide a power law",
        f"{_G}values_alone._may_hide_a_power_law",
        answering(False),
        _DOUBTED,
    ),
    _rule(
        "unresolved fits keep gradients",
        f"{_G}values_alone.is_unresolved",
        answering(False),
        _DOUBTED,
    ),
    _rule(
        "distrusted gradients must win",
        f"{_G}values_alone._are_distrusted",
        answering(False),
        _USELESS,
    ),
    _rule(
        "noisy gradients must help",
        f"{_G}values_alone._save_too_little",
        answering(False),
        _USELESS,
    ),
    _rule(
        "doubtful gradients must help more",
        f"{_G}values_alone._DOUBTFUL_WORTH",
        setting(1.0),
        _USELESS,
    ),
    _rule(
        "a hidden power law is a doubt",
        f"{_G}values_alone._did_hide_a_power_law",
        answering(False),
        _USELESS,
    ),
    _rule("noise hides savings", f"{_G}values_alone._hidden_by_noise", answering(0), _USELESS),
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
    _rule(
        "a coarse model needs evidence",
        f"{_A}coarse.choice._EVIDENCE_PER_ROW",
        setting(0.0),
        f"{_A}coarse.choice._proposal",
    ),
    _rule(
        "its weight must be significant",
        f"{_A}coarse.choice._counts_by_its_values",
        answering(True),
    ),
    _rule(
        "held-out runs may overrule it", f"{_A}coarse.choice._does_better_alone", answering(False)
    ),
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
