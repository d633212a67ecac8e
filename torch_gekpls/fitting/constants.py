"""The priors and the thresholds that `gk.fit` chooses by, with the reasons for them.

A rule names the rows of docs/benchmarks.md, or the awkward data, that need it. Evidence is a gain
in log-likelihood.
"""

from typing import NamedTuple


class Range(NamedTuple):
    """Of a parameter of the posterior, which is a logarithm but for the powers."""

    least: float
    most: float
    step: float  # the longest that a search takes
    spread: float = float("inf")  # of its normal prior
    centre: float = 0.0


RANGES = {
    # f. Below these a part is lost in the round-off of the others.
    "variance": Range(-32, 16.1, 4),
    "matern_odds": Range(-25, 25, 3, 10),
    "gaussian_rate": Range(-10, 10, 1.5, 1.5, 0.5),
    "noise": Range(-35, 9, 7),
    "size": Range(-20, 15, 2.5),
    "shapes": Range(-25, 10, 4),
    "scales": Range(-15, 15, 2.5, 1),
    # The transforms. Beyond the logarithm, a power extrapolates wildly (P4, n=40).
    "powers": Range(0, 1, 0.5, 0.5, 1),
    "tilt": Range(-20, 20, 1.5, 3),
    "gain": Range(-3, 3, 0.5, 0.5),
    "gains": Range(-3, 3, 0.5, 0.3),
    # The values given the gradients, in units of what those leave unexplained.
    "conditional_scale": Range(-12, 12, 2.5, 1.5),
    "value_noise": Range(-32, 8, 5, 4),
    "discrepancy": Range(-24, 24, 3, 3),
    "discrepancy_shapes": Range(-16, 16, 2.5, 2),
    "discrepancy_scales": Range(-8, 8, 2, 1),
}
OFF = -200.0  # the logarithm of a part that is left out
GAIN_SPREAD = 0.5  # of the prior on the gradients' common gain, about one

# The search.
# Roughness soon calls for Matérn's part, but nothing calls back a Gaussian part that is smaller
# and smoother than that. So it starts as the larger and the quicker.
STARTING_ODDS, STARTING_RATE = -6.0, 1.0
# Logarithms of the metric's size, and of the three noises, at which a search may start. A noise
# that is too small is not found, since the loss is flat in its logarithm there.
STARTING_SIZES, STARTING_NOISES = (-1.5, 1.0, 3.5), (-9.0, -9.0, -7.0)
MOST_STEPS = 30  # all but a few searches end in half as many
TOLERANCE = 4e-3  # the gain for each observation, which is the relative gain in the error
LEAST_TOLERANCE = 0.1
BLOCK_ROWS, MOST_BLOCKS = 200, 5  # more lower no error by 2%, and the time goes with rows³
# For the memory limit, from measured peaks: what the search holds for each row of its blocks, and
# how many d by d matrices go with the axes.
SEARCH_ELEMENTS_PER_ROW, AXES_COPIES = 3000, 8
ONE_BLOCK_ROWS = 300  # which take no longer than two blocks
MOST_SCALED_INPUTS = 20  # with more, blocks say too little of each input's own length scale
MOST_SCALED_INPUTS_OF_VALUES = 200  # with more, their information matrix is most of the time
RUNS_PER_AXIS = 3  # with fewer, axes fit the runs that they were made of far too well
ROUND_OFF = 1e-13  # a variance on slopes; without it, those that are exactly zero decide (ridge)
NEGLIGIBLE_AXIS = 1e-7  # the share of the largest precision that only round-off has (ridge)
# Blocks hide how smooth a function is, so with a held-out error below the first, the exact
# likelihood gets a few steps (P7, n=75).
SMOOTH_ERROR, EXACT_ROWS, EXACT_STEPS = 0.1, 1300, 8

# What is left out unless the data asks for it.
EVIDENCE = 2.0  # for one parameter: about Akaike's 1, doubled since rows are not independent
EVIDENCE_PER_ROW = 0.05  # for a transform: less would gain under 5%, and may extrapolate badly
RESOLUTION = 0.02  # a power, tilt or gain this near its plain value has only met round-off

# The candidates.
LEAST_RUNS = 4  # to hold one out and still see a curve
MARGIN, STANDARD_ERRORS = 0.1, 1.5  # by which the log of the held-out squared error must fall
# A warp helps a block more than it helps all the runs, so the margin grows with the log of their
# ratio, up to the second (airfoil).
MARGIN_GROWTH, MOST_MARGIN = 0.2, 0.5
OPTIMISM = 4.0  # that log falls by this times the share of the freedom that a search spends
LEAST_F = 5.0  # the F statistic for a richer trend, large since rows are not independent
ROWS_PER_TERM = 3  # of a trend, or of the inputs' powers
CURVED_SHARE = 0.5  # of a typical derivative, that a curved trend must explain (log_sum_exp, y2)
LEAST_SPAN = 1.01  # an input that varies by a lesser factor has no use for a power
FLOOR, FLOOR_ABOVE_ZERO = 0.01, 0.5  # how far below the least run a power goes on
WARP_SHARES = (0.9, 0.8, 0.65)  # of the bend that suits blocks, which all the runs try (peak, d=8)
WARP_REACH = 0.1  # over the held-out error in the logarithm: how far a warp may extrapolate
# Near this held-out error in the logarithm, a warped posterior is far from the normal one that an
# acquisition function sees, which then seeks out the worst values. So as runs are added, such a
# warp must cut the squared error by up to the second (Bayesian Rosenbrock-20).
WARPED_ERROR, MOST_SKEW = 0.2, 2.0
# Among runs that fill d dimensions, the gaps shrink by 2^(1/d) as their number doubles. Where they
# shrink by the first times that, in the second share of the runs, those are clusters.
SHARPEST_FALL, CLUSTERED_SHARE = 2.6, 0.25

# Gradients against values.
AGREEMENT = 3e-5  # values that the gradients give to within this leave only round-off to explain
LEAST_MISFIT = 1e-10  # the variance to which the round-off of a solve lets values agree
MOST_DISCREPANCY = 1e6  # δ's variance over f's, so that f stays above δ's round-off
CONDITIONAL_RESIDUALS = (1e-4, 1e-3)  # of the iteration: well within any δ that matters
ITERATED_ERROR = 2e-3  # by which the held-out errors of two rough solves differ by chance (peak)
WEIGHED_VALUES = 200  # enough to fix a discrepancy's few parameters
WHITE_SHARE = 0.25  # of the values' misfit, that stands for a covariance which is out of reach
SEARCHED_GAIN = 3.0  # a common gain within this factor is left to the likelihood
GROSS_GAIN = 1.3  # the trapezoid rule itself misjudges a gain by up to this factor
FAULT_EVIDENCE = 6.0  # for a fault in the derivatives, beyond its choice among d inputs
FAULT_SHARE = 0.5  # of the misfit that one input must explain; many small ones are δ's job
UNLIKE_SHARE = 0.1  # of an input's effect that no gain explains, for its derivative to be dropped
MOST_FAULTS = 8
SOUND_ERROR = 1e-3  # held-out; wrong gradients leave more, or else show as noise
CLEAR_WORTH = 4.0  # trusted gradients that cut their own model's squared error by this are kept
GRADIENTS_WORTH = 1.5  # doubtful gradients must cut the squared error by this (columns rolled)

# The network, which was tuned on the airfoil and on log_sum_exp.
NETWORK_RUNS, NETWORK_RUNS_PER_INPUT = 200, 8  # with fewer it seldom pays for its time (wing)
NETWORK_ERROR = (0.03, 1e-3)  # it cannot beat a process that is closer; see `is_promising`
# With few runs the members' scatter is the error, so more of them get fewer steps each.
MEMBERS, MOST_RUNS_FOR_MORE = (8, 4), 500
WIDTHS, WIDTH_PER_INPUT = (64, 192), 1.25  # with less than a unit an input, features go missing
FIRST_SIZE = 0.3  # of the usual first weights
STRETCH_POWER = 0.3  # of the gradients' spectrum; at 0.45 the airfoil's error is a tenth more
GRADIENT_WEIGHT, LOSS_SOFTNESS = 3.0, 0.1
LEARNING_RATE, DECAY, WARM_UP = 0.025, 0.03, 0.1
BATCH_RUNS = (160, 320)  # the second from ten batches on
STEPS, STEPS_PER_ROOT = (300, 2400), 190  # of the number of runs, which the members share
MOST_WEIGHT_STEPS = 1.8e8  # steps times weights, which holds a wide network to about 20 s
JUDGED_RUNS = 200  # that set its weight
# On its errors at unseen runs, when they set the weight. Their mean overlooks the rare large ones
# that a network spares; at one it was refused on a quarter of the airfoil's splits.
UNSEEN_SHARE = 0.8
ENSEMBLE_GAIN = 1.3  # on the best weight for one member, whose own scatter shrinks that


# A coarse model.
COARSE_POWERS = (0.5, 1.0, 1.5, 2.0)  # one is the logarithm, and two nears a reciprocal (fuel burn)
COARSE_EVIDENCE = 0.1  # for each row; a useless one reached 0.07 by chance (wing, n=5)
GUIDING_RUNS = 300  # of its own, whose gradients shape the metric
# Held-out errors of few runs are mostly chance. To overrule the likelihood they need a margin of
# the first over the number of runs, and a model whose error is below the second (wing, n=5).
FEW_RUNS_MARGIN, SKILLED_ERROR = 10.0, 0.5

# Many outputs. The least and the usual most leaders, so that a field takes about ten times as long
# as one output; and how many may have followers.
LEADERS = (5, 8, 16)
# The factor on its own error for which a leader is worth it: up to the usual most, and beyond.
LEADER_GAINS = (1.25, 5.0)
NEGLIGIBLE_ERROR = 1e-5  # of an output's spread: such gains are no reason to go on
FIELD_RIDGE = 0.05  # an output is unrelated if the others leave this share of its variance
SKETCH_ROWS = 256  # enough to tell a correlation
FOLLOWERS_AT_A_TIME = 1000  # whose work arrays are about as large as the factor

# Many runs.
FEW_RUNS, FEW_ROWS, PROBED_ERRORS = 300, 1500, 2000  # of a first exact model, and to judge it on
CORRECTED_RATE = 0.4  # beyond the exact runs, no learning curve falls faster than n to this power
SMOOTH_TAIL = 1.5  # the mean error over the median, up to which it is (the airfoil has four)
# A process's projected error over one member's. The network is kept above the first, and above
# the second more exact runs would add under a tenth.
NETWORK_LEAD = (0.7, 1.5)

# Validation and warnings.
LEAST_WORTH = 0.95  # of the held-out error, below which a network or a milder warp must bring it
HELD_OUT_RUNS, HELD_OUT_ROWS = 32, 1200  # the least that calibrate, and the most that are quick
GROWTH_BEFORE_CHOOSING = 1.25  # a refit keeps its transforms until the runs grow by this
LEAST_TRUST, MENDED_TRUST = 0.5, 0.8  # real adjoints that help reach 0.7
PROBED_RUNS = 200  # at which given and fitted gradients are compared
RANGE_TOLERANCE = 1.3  # by which the runs' range may fall short of the one that normalised them
MOST_NAMES, NAMED_SHARE = 12, 0.1  # an input is named with this share of the worst one's fault
JUMP_SHARE = 0.3  # of the values' spread that δ takes; the wing's biased adjoint leaves it 0.24
NO_SKILL = 0.9  # pure noise scores somewhat below one, since the search has seen every run
