"""Random weights with mean one and variance one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.sampling import Sampling
from .._study.parameters import check_choice

Draw: TypeAlias = Callable[[np.random.Generator, int], Floats]

_PROBE = 100_000


def _exponential(rng: np.random.Generator, size: int) -> Floats:
    return rng.standard_exponential(size)


def _lognormal(rng: np.random.Generator, size: int) -> Floats:
    return rng.lognormal(-np.log(2) / 2, np.sqrt(np.log(2)), size)


def _mammen(rng: np.random.Generator, size: int) -> Floats:
    root = np.sqrt(5)
    return np.where(rng.random(size) < (5 + root) / 10, (3 - root) / 2, (3 + root) / 2)


DISTRIBUTIONS: dict[str, Draw] = {
    "exponential": _exponential,
    "lognormal": _lognormal,
    "mammen": _mammen,
}


def weight_distribution(weights: str | Draw) -> Draw:
    """Look up a name, or try out a callable: the wrong variance gives the wrong intervals."""
    if not callable(weights):
        return DISTRIBUTIONS[
            check_choice("weights", weights, DISTRIBUTIONS, "a callable (rng, size)")
        ]
    remedy = "Pass a function like lambda rng, size: rng.exponential(size=size)."
    try:
        draws = np.asarray(weights(np.random.default_rng(0), _PROBE), dtype=float)
    except TypeError as error:
        raise ValueError(f"weights could not be called as weights(rng, size). {remedy}") from error
    if draws.shape != (_PROBE,):
        raise ValueError(f"weights(rng, {_PROBE}) returned shape {draws.shape}. {remedy}")
    if not (draws.min() >= 0 and abs(draws.mean() - 1) < 0.02 and abs(draws.var() - 1) < 0.1):
        raise ValueError(
            "weights must draw non-negative numbers with mean 1 and variance 1, but they have "
            f"minimum {draws.min():.3g}, mean {draws.mean():.3g} and variance {draws.var():.3g}. "
            + remedy
        )
    return weights


@dataclass(frozen=True)
class RandomWeights:
    """The same weights for a replicate, on whichever worker it runs."""

    sampling: Sampling
    draw: Draw
    seed: int

    def multipliers(self, numbers: range) -> Floats:
        """Draw each replicate's weights from a stream of its own, one weight per unit."""
        weights = np.empty((len(numbers), self.sampling.n_units))
        # Seeding a generator takes as long as a thousand draws, so one is given each state in turn.
        states = np.random.PCG64(self.seed).advance(4 * numbers.start).random_raw((len(numbers), 4))
        rng = np.random.Generator(np.random.SFC64(0))
        blank = rng.bit_generator.state
        for row, state in zip(weights, states, strict=True):
            rng.bit_generator.state = {**blank, "state": {"state": state}}
            row[:] = self.draw(rng, len(row))
        return self.sampling.by_row(weights)
