"""Every constant of the optimiser. Lengths are in scales: the typical steps of `Region.scale`."""

import torch

# The trust region.
# The trust region's radius over the last step. Noise fails many good steps, so it shrinks less.
RADIUS_GROWTH, RADIUS_SHRINK, NOISY_SHRINK, WILD_SHRINK = 3.0, 0.5, 0.9, 0.25
# Far runs that the model cannot fit pass for errors too, but seldom for this many steps.
PERSISTENT_STEPS = 6
# After a step that hardly turned any gradient, it grows to where they would turn by this share.
GRADIENT_TURN, FASTEST_GROWTH = 0.3, 30.0
# A run is wild if it rose by this many times what its tangent promised, and not as a parabola.
WILD_RISE = 100.0
# A step is at most this many radii long, however the curvature has changed.
LONGEST_STEP = 5.0

# Planning a step.
# More neighbours gained nothing on exact runs; noise is averaged over a few more.
NEIGHBOURS, NOISY_NEIGHBOURS = 12, 16
MOST_NEIGHBOURS = 36  # where errors persist; about 1,300 rows
MOST_PAIRS = 150  # bounds the cost of a step
SIGNAL_TO_NOISE = 3.0  # below it, a change of gradient says little of the curvature
# Penalties over their multipliers, and how much of an old penalty's excess stays after a step.
# A stress steepens beyond its limit, where its multiplier is small: 1.5 and 0.5 let the centre
# slide there, and took a quarter more runs on sizing problems.
MERIT_MARGIN, PENALTY_MEMORY = 3.0, 0.9
# An idle constraint's penalty, as a share of the largest force, so that breaking it is not free.
LEAST_PENALTY = 0.1
FLAT_SLOPE = 1e-8  # a slope that would take 1e8 scales to mend the violation
# A companion step differs from the best by this share of it: enough to learn a new direction.
COMPANION_TILT = 0.2
COMPANION_LENGTHS = (1.0, 0.5, 0.2, 2.0)  # a line search in parallel, mostly backtracking
# One failure may be chance; two of the last four suggest an edge, which the nearest runs locate.
RECENT_RUNS, FAILURES_FOR_EDGE, EDGE_RUNS = 4, 2, 12
# Standard deviations that count against a step. It saves 4% of the runs; 1 or more saves none.
CAUTION, STEP_SHARES = 0.4, (1.0, 0.7, 0.5, 0.35, 0.25)
MOST_HALVINGS = 4  # of the radius, while the model promises a loss; real runs shrink it further
ON_BOUND = 1e-9  # of the step; what the quadratic programs leave

# The local model.
# Degree 4 cannot absorb what far runs contradict, and 8 swings between them.
TAYLOR_DEGREE = 5
# Over the distance to the farthest run. The largest is all but a quadratic.
LENGTH_SCALES = (1 / 16, 1 / 4, 1.0, 4.0, 16.0, 64.0)
# An error's variance over that of the process, at the median run.
ERROR_SIZES = (1e-4, 1e-2, 1.0, 1e2, 1e4)
EVIDENCE_FOR_ERRORS = 10.0  # in nats: odds of 20,000 to 1
RUNS_FOR_ERRORS = 3
HESSIAN_MULTIPLES = (0.1, 11.0)  # of the quadratic: it stays convex, and within a decade of BFGS
VALUE_ROUND_OFF = 30 * torch.finfo(torch.float64).eps  # of a sum of many terms

# The quasi-Newton matrix.
# The diagonal forgets in about five steps, and its prior is worth about one.
DIAGONAL_MEMORY, DIAGONAL_PRIOR, DIAGONAL_ITERATIONS = 0.8, 1.0, 20
UNITS_PRIOR = 1.0  # as the diagonal's; it only matters where the units are nearly equal
WIDEST_SPECTRUM = 1e15  # smaller eigenvalues are round-off
# Before any curvature is seen, it is taken to be so small that the trust region sets the step.
UNSEEN_CURVATURE = 1e-3
# A pair that is bent to be convex keeps this cosine in the matrix's own metric (27°), and this
# share of the old curvature, so that no single pair can ruin the condition number.
LEAST_SLOPE, LEAST_CURVATURE_SHARE = 0.5, 0.1

# The trust-region subproblem.
MOST_SQP_ITERATIONS, MOST_BACKTRACKS = 30, 12
SQP_TOLERANCE = 1e-3  # the model is seldom better than this share of its step
# The path reaches the ball in several steps, so that it bends as the model does.
FIRST_SHARE, LONGEST_SHARE = 0.4, 0.5
# A linearised constraint is given up once it asks for this many times the natural step.
ELASTIC_WEIGHT = 1e5
SUFFICIENT_DECREASE, BFGS_DAMPING = 1e-2, 0.2  # Armijo's and Powell's usual constants
SECOND_ORDER_CORRECTIONS, CORRECTION_SHARE = 2, 0.1  # they may pass the ball by a little
PENALTY_MARGIN = 1.5  # an exact penalty must exceed its multiplier

# The quadratic programs.
# Penalties on rows of unit length. A soft one moves many rows at once; the last leaves 1e-11.
AUGMENTED_PENALTIES = (1e1, 1e3, 1e5, 1e8, 1e11)
MOST_NEWTON_STEPS, STEPS_FROM_GUESS = 50, 2
KINKS_AT_ONCE = 32
# A working set starts with so many rows for each input, so that all bounds fit, and some more.
WORKING_ROWS, MOST_WORKING_SETS = (2, 60), 20

# Hidden constraints, where runs fail.
# The constraint stands this far from the last success towards the first failure.
SHARE_OF_GAP = 0.3
# A run on the wrong side, such as a chance crash, may pull this hard before it is given up.
SOFT_MARGIN = 1e4
TO_OPEN_BOUND = 0.9  # the fraction to the boundary of interior-point methods: a decade a step

# Scales and linear constraints.
# A first step crosses this share of the bounds, spread over all the inputs.
SHARE_OF_WIDTH = 0.3
# Bounds this much wider than the start stand for "no bound", as 1e10 and 1e20 often do.
TOKEN_WIDTH = 1e7
# The logarithms of sizes that share one scale vary by about this much, so only more is believed.
CHANCE_VARIANCE = 1.0
# A design that was written with six digits is still inside.
LINEAR_TOLERANCE = 1e-6
LINEAR_ROUND_OFF = 1e-13
# Rounded numbers. With more digits than the first, a number is taken to have them all.
MOST_DIGITS, ROUNDED_RUNS = 12, 12
# Few digits may be chance or a hand-made table. They are rounding if their spacing is this share
# of what the numbers span, or else once a design has come back twice.
BELIEVED_SPACING = 2e-4
# A gauge has between so many notches across the designs. With fewer they are a table's levels,
# and with more any numbers would fit one.
NOTCHES = (8, 10_000)
MOST_REPEATS = 6  # in a row, which end a search whatever their cause; replicates are fewer
MOST_ROUNDING = 5e-3  # that may have put a design past a bound
ROUNDING_ERRORS = 4.0  # spacings by which a value in few digits is off, after a few operations

# Stopping.
# A violation changes the objective at first order, and a gradient only at second.
FEASIBILITY_SHARE = 1e-2
# No input's reference is smaller than this share of the largest, or round-off would never pass.
FAINTEST_INPUT = 1e-8
IDLE_SHARE = 1e-2  # times tol, it stays above what the quadratic program leaves
SHORTEST_STEP = 1e-3  # times tol, and the distance that each input has covered
FARTHEST = 1e30  # scales from the origin
LEAST_LOAD = 1e-5  # of the gradient, that a constraint bears if it binds; less is within tol
# Rounding may leave the first times the slope that the curvature implies, but of the gradient's
# reference no more than the second. That curvature is over steps of the third times the longest.
HIDDEN_MARGIN, HIDDEN_ERROR, CURVED_STEP = 3.0, 0.05, 1e-3

# Probes of a stationary point.
PROBE_LENGTH = 0.05  # near enough to see its own curvature, and far enough to leave a saddle
ACROSS_PROBES, ALONG_PROBES = 2, 6  # in new directions; and back from a plateau, by bisection
LEAST_EXPLORED = 1e-4  # a direction with less of any step has only had their round-off
PARABOLA_MISFIT = 0.05  # of the fall, within which a long last step has shown its curvature

# Derivatives that contradict their values: by this share of the change, on so many steps, which
# are at least this share of those that can tell.
CONTRADICTION, CONTRADICTING_STEPS, CONTRADICTING_SHARE = 0.3, 3, 0.7

# Asking and telling.
# Of runs that are told together, only the last few are worth a model each.
PLANNED_RUNS = 4
MOST_AT_ONCE = 2000  # designs from one call; each takes up to eight subproblems
MOST_COMPANIONS, MOST_DRAWS = 8, 200
FIRST_SCATTER, SCATTER_GROWTH = 0.3, 1.5  # in scales, for runs around a start that has no result
LEAST_SCATTER = 1e-6
# A design that comes back this near to one that was asked for, in scales, was only rounded.
SAME_DESIGN = 1e-4
SAME_STEP = 0.2  # or within this share of the step to it, before any gauge can be seen

# Restarts of a global search.
START_CANDIDATES = 1024
# Starts come from the share of the box that is farthest from any run, and so from known basins.
EMPTIEST_SHARE = 0.5
# A search is given up when this many of its promised gains would not reach the best run...
GAINS_IN_HAND = 10.0
# ...or when it is this near an earlier search's end, in root-mean-square widths of the box.
SAME_BASIN = 0.05
RUNS_BEFORE_JUDGING = 3

# Defaults.
DEFAULT_TOLERANCE = 1e-6
LEAST_DEFAULT_RUNS, DEFAULT_RUNS_PER_INPUT = 200, 20
FAILURES_AT_START = 20  # by then the scatter around x0 has grown to many times its size
MANY_FAILURES = 5  # the user is told if they are most of the runs; fewer are usual at first
