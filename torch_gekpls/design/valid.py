"""Random designs that obey a space's rules, and the way back to those. All are values (n, m)."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from ..data.space.space import Space, are_valid

_DRAW, _DRAWS = 2000, 20  # designs at a time, and times; one valid in 40,000 is then likely met
_WALK_STEPS = 400  # which spread a dozen inputs that must be in order over all that they may be
_LEAST_STEP = 0.01  # of a range, in a walk; the most is all of it
_LEAST_MOVED_SHARE = 0.03  # of the inputs, so that each of hundreds gets its turns
_INSIDE = 1e-9  # of a rule's span: a mended design lies so far within it, beyond all round-off
_PASSES = 6  # of mending, each of which may bring more inputs to their bounds
_HALVINGS = 12


def valid_values(space: Space, count: int, random: np.random.Generator) -> np.ndarray:
    """About evenly spread: by rejection, or by a random walk where valid designs are rare."""
    shape = (max(count, _DRAW) if space.rules else count, len(space.inputs))
    found = np.empty((0, shape[1]))
    for _ in range(_DRAWS):
        drawn = _on_equalities(space, space.coding.at(random.random(shape)))
        found = np.concatenate([found, drawn[are_valid(space, drawn)]])
        if len(found) >= count:
            return found[:count]
    found = found if len(found) else _innermost(space)
    return _walked(space, found[np.arange(count) % len(found)], random)


def _innermost(space: Space) -> np.ndarray:
    """(1, m): the design that is farthest within the linear rules and the ranges."""
    coding, rules, m = space.coding, space.linear, len(space.inputs)
    width = (coding.high - coding.low) * coding.is_real
    matrix = np.vstack([rules.matrix, np.eye(m)])
    lower, upper = np.r_[rules.lower, coding.low], np.r_[rules.upper, coding.high]
    room = np.linalg.norm(matrix * width, axis=1) * (lower < upper)
    constraints = [
        LinearConstraint(np.c_[matrix, -room], lower, np.inf),
        LinearConstraint(np.c_[matrix, room], -np.inf, upper),
    ]
    bounds = Bounds(np.r_[coding.low, 0], np.r_[coding.high, 1])
    is_whole = np.r_[~coding.is_real, False]
    found = milp(-np.eye(m + 1)[m], constraints=constraints, integrality=is_whole, bounds=bounds).x
    if found is None:
        raise ValueError("no design obeys the rules: they contradict each other, or the ranges")
    values = mended(space, np.where(is_whole, found.round(), found)[None, :m])
    if not are_valid(space, values).all():
        raise ValueError(
            f"none of {_DRAW * _DRAWS:,} random designs obeys the rules; narrow the ranges, or "
            "give the linear rules as text"
        )
    return values


def _walked(space: Space, values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Metropolis steps: of a few inputs, and along the difference between two of the walkers.

    The latter suit the region's shape, however thin it is (ter Braak, 2006).
    """
    coding, (n, m) = space.coding, values.shape
    shares = coding.shares(values)
    for step in range(_WALK_STEPS):
        if step % 2:
            apart = shares[random.permutation(n)] - shares[random.permutation(n)]
            move = apart * random.random((n, 1)) / np.sqrt(m)
        else:
            moves = random.random((n, m)) < max(1 / m, _LEAST_MOVED_SHARE)
            move = moves * random.normal(size=(n, m)) * _LEAST_STEP ** random.random((n, 1))
        tried = shares + move
        moved = _on_equalities(space, coding.at(tried.clip(0, 1)))
        goes = ((tried >= 0) & (tried <= 1) | (coding.low == coding.high)).all(1)
        goes[goes] = are_valid(space, moved[goes])
        values[goes] = moved[goes]
        shares[goes] = np.where(coding.is_real, coding.shares(moved[goes]), tried[goes])
    return values


def _on_equalities(space: Space, values: np.ndarray) -> np.ndarray:
    rules = space.linear
    if not rules.is_equality.any():
        return values
    return _moved(space, values, -rules.excess(values), rules.is_equality, space.coding.is_real)


def _moved(
    space: Space, values: np.ndarray, changes: np.ndarray, binds: np.ndarray, is_free: np.ndarray
) -> np.ndarray:
    """By the least move of the free inputs that `changes` the sums of the rules that bind."""
    width = (space.coding.high - space.coding.low) * is_free
    matrix = space.linear.matrix * binds[..., None] * width[..., None, :]
    return values + width * (np.linalg.pinv(matrix) @ (changes * binds)[..., None])[..., 0]


def mended(space: Space, values: np.ndarray) -> np.ndarray:
    """With the real inputs moved a little, so that the linear rules hold if they can."""
    coding, rules = space.coding, space.linear
    if not len(rules.matrix):
        return values
    inside = _INSIDE * (np.abs(rules.matrix) @ (coding.high - coding.low)) * ~rules.is_equality
    binds, is_free = rules.is_equality, coding.is_real
    for _ in range(_PASSES):
        excess = rules.excess(values)
        binds = binds | (excess != 0)
        moved = _moved(space, values, -excess - np.sign(excess) * inside, binds, is_free)
        values = moved.clip(coding.low, coding.high)
        is_free = is_free & (values == moved)
    return values


def pulled_back(space: Space, values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Mended, and then as far from designs that are `valid` towards those as the rules allow.

    Both must have the same counts and levels.
    """
    values = mended(space, values)
    is_broken = ~are_valid(space, values)
    near, far = valid[is_broken], values[is_broken]
    for _ in range(_HALVINGS if is_broken.any() else 0):
        middle = (near + far) / 2
        holds = are_valid(space, middle)[:, None]
        near, far = np.where(holds, middle, near), np.where(holds, far, middle)
    values = values.copy()
    values[is_broken] = near
    return values


def jittered(
    space: Space, values: np.ndarray, least: float, most: float, random: np.random.Generator
) -> np.ndarray:
    """With the real inputs moved by a distance between these shares of the ranges, and mended."""
    coding = space.coding
    distances = least * (most / least) ** random.random((len(values), 1))
    moves = random.normal(size=values.shape) * distances / np.sqrt(max(coding.is_real.sum(), 1))
    moved = coding.at((coding.shares(values) + moves).clip(0, 1))
    return mended(space, np.where(coding.is_real, moved, values))
