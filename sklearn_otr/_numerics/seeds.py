"""Turn ``random_state`` into a seed without touching NumPy's global generator."""

from copy import deepcopy
from numbers import Integral
from typing import TypeAlias

import numpy as np

RandomState: TypeAlias = int | np.random.RandomState | np.random.Generator | None


def as_seed(random_state: RandomState) -> int:
    """Return a seed; ``None`` is seed 0, so that a quoted result can be repeated."""
    if random_state is None:
        return 0
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(deepcopy(random_state).bytes(4), "little")
    if isinstance(random_state, Integral) and 0 <= random_state < 2**32:
        return int(random_state)
    raise ValueError(
        f"random_state={random_state!r} is not a seed. Pass None, an integer from 0 "
        "to 2**32 - 1, or a NumPy generator."
    )
