"""Latin hypercubes in the unit box."""

import sys
import warnings

import numpy as np

# pyDOE compares all pairs of points. With more, the best of its tries is hardly better spread.
_MOST_MAXIMIN = 3000


def unit_hypercube(count: int, d: int, seed: int, maximin: bool = True) -> np.ndarray:
    """(count, d). With `maximin`, the one of a few whose closest points are farthest apart."""
    with warnings.catch_warnings():  # both packages warn of their own deprecations
        warnings.simplefilter("ignore")
        if sys.version_info >= (3, 12):  # pyDOE2 imports `imp`, which 3.12 removed
            from pyDOE3 import lhs
        else:
            from pyDOE2 import lhs
        criterion = "maximin" if maximin and 1 < count <= _MOST_MAXIMIN else None
        state = np.random.RandomState(seed if seed < 2**32 else divmod(seed, 2**32))
        return lhs(d, samples=count, criterion=criterion, random_state=state)
