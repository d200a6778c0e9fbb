"""Read the known probabilities with which the arms were assigned."""

import numpy as np

from .._numerics.arrays import Floats, Labels


def propensity_by_arm(given: Floats, classes: Labels) -> Floats:
    """Return ``(n, arms)`` in the order of ``classes``."""
    return np.array([1 - given, given]).T
