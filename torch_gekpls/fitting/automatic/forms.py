"""Chooses the model's form and settings, and solves it for all the runs."""

from dataclasses import replace

from ...state.state import State
from .blank import free_spec
from .candidates import candidates
from .contest import Contest
from .easing import eased
from .explanation import ranking
from .gaps import without_rare_gaps
from .gradients.weighing import weighed_and_solved
from .judging import Candidate
from .thinning import spread_out, with_noise_of_clusters
from .validation import Validated, best_of

# A part of the runs has been seen to misjudge two forms by up to this factor, and seldom by more.
_WITHIN_REACH = 1.5


def best_form(state: State, seed: int) -> Validated:
    """For the state's blank fit."""
    runs, spec = without_rare_gaps(state.runs), free_spec(state)
    spread = spread_out(state.runs)  # the runs that are no part of a cluster
    contest = Contest.of(runs if spread is None else runs.take(spread), state.fit, spec, seed)
    tried = sorted(candidates(contest), key=lambda candidate: candidate.score.total)

    finalists = []
    for candidate in _finalists(contest, tried):
        fit = candidate.fit
        if spread is not None:
            fit = with_noise_of_clusters(fit, runs, spec, seed)
        share = fit.calibration.new_full((1,), candidate.tuned_share)
        model = weighed_and_solved(state.with_fit(fit), share, seed)
        story = ranking(_question(contest, state), [one.score for one in tried]), *model.story
        # The few runs that a large solve holds out say no more than the first contest did.
        charges = {"behind so far": candidate.score.total - tried[0].score.total}
        finalists.append(replace(model, story=story).entered(candidate.score.name, charges))
    return eased(best_of("Which of the first does best on all the runs?", finalists, seed), seed)


def _finalists(contest: Contest, ranked: list[Candidate]) -> list[Candidate]:
    """The best, and its nearest rival of another kind if only some runs have judged them."""
    first = ranked[0]
    if contest.judged_runs == contest.runs.X.shape[1]:
        return [first]
    rivals = [
        rival
        for rival in ranked[1:]
        if rival.score.error < _WITHIN_REACH * first.score.error and _differ_in_kind(rival, first)
    ]
    return [first, *rivals[:1]]


def _differ_in_kind(one: Candidate, other: Candidate) -> bool:
    """More runs favour a smoother kernel, and show more extreme values to a warp."""
    kinds = [(x.fit.scaling.bends, bool(x.fit.matern_share == 0)) for x in (one, other)]
    return kinds[0] != kinds[1]


def _question(contest: Contest, state: State) -> str:
    if contest.sample is None:
        return "Which form of model, judged on small groups of the runs?"
    share = "all the" if contest.judged_runs == state.size.n else f"{contest.judged_runs} of the"
    return f"Which form of model, judged on {share} runs?"
