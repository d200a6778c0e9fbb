"""What the bootstrap needs from a linear rule, and the plain way to provide it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from .._numerics.arrays import Bools, Floats
from .._numerics.design import Design


class LinearFit(Protocol):
    """A rule ``theta @ design.matrix > 0`` that can be fitted again under random weights."""

    @property
    def design(self) -> Design: ...
    @property
    def theta(self) -> Floats: ...
    @property
    def converged(self) -> bool: ...
    @property
    def n_iter(self) -> int: ...
    @property
    def pull(self) -> Floats:
        """How hard each row pulls on the rule, up to a common factor: ``(n,)``."""

    def refit(self, multipliers: Floats) -> tuple[Floats, Bools]:
        """Return the rule under each row of random weights, and whether it converged."""


class Solution(NamedTuple):
    theta: Floats  # (1 + k,)
    converged: bool = True
    n_iter: int = 1


@dataclass(frozen=True)
class RepeatedFit:
    """A linear rule that is refitted by running its solver again."""

    theta: Floats
    converged: bool
    n_iter: int
    design: Design
    pull: Floats
    solve: Callable[[Floats], Solution]  # takes row weights that sum to one

    @classmethod
    def of(cls, solve: Callable[[Floats], Solution], design: Design, contrast: Floats) -> Self:
        return cls(*solve(design.weight), design, design.weight * contrast, solve)

    def refit(self, multipliers: Floats) -> tuple[Floats, Bools]:
        solutions = [self.solve(row / row.sum()) for row in multipliers * self.design.weight]
        theta, converged, _ = zip(*solutions, strict=True)
        return np.array(theta), np.array(converged)


def one_arm_rules(treat: Bools, n_terms: int) -> Floats:
    """Return rules with no slopes that treat everybody or nobody."""
    theta = np.zeros((len(treat), n_terms))
    theta[:, 0] = np.where(treat, 1.0, -1.0)
    return theta


def better_arm(contrast: Floats, n_terms: int, weight: Floats) -> Solution:
    """Give everybody the arm with the higher mean."""
    return Solution(one_arm_rules(np.array([weight @ contrast > 0]), n_terms)[0])


def decide(design: Design, theta: Floats) -> tuple[Floats, Bools]:
    """Return the rules, without slopes where they treat all rows alike, and whom they treat."""
    treat = theta @ design.matrix > 0
    alike = np.asarray(treat.all(axis=1) | ~treat.any(axis=1))
    return np.where(alike[:, None], one_arm_rules(treat[:, 0], theta.shape[1]), theta), treat
