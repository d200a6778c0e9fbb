"""People in order of priority, and what treating the first of them gains.

``g`` is each row's benefit less the mean of the whole study. Every estimate here has, for each
row, a weight on ``g`` and an offset. Its influence is ``weight * (arm_weight * g + offset)``: the
offset allows for the ranks' being estimates too.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from .._numerics.arrays import Floats, Indices


class Linear(NamedTuple):
    """An estimate, with arm_weights and offsets along the last axis."""

    estimate: Floats
    arm_weight: Floats
    offset: Floats


@dataclass(frozen=True)
class Ranking:
    """Some rows of a study, the highest priority first. Those who tie form a group."""

    rows: Indices
    weight: Floats  # sums to one
    g: Floats
    edges: Indices  # (groups + 1,), where each group starts

    @classmethod
    def of(cls, rows: Indices | None, priority: Floats, weight: Floats, g: Floats) -> Self:
        """``weight`` and ``g`` cover the whole study; so does ``priority`` if ``rows`` is None."""
        own = weight if rows is None else weight[rows]
        is_even = not np.ptp(own)
        # Among ties, the order of the weights must not depend on that of the rows.
        order = np.argsort(-priority) if is_even else np.lexsort((own, -priority))
        ranked = priority[order]
        edges = np.flatnonzero(np.concatenate([[True], ranked[1:] != ranked[:-1], [True]]))
        rows = order if rows is None else rows[order]
        return cls(rows, (own if is_even else own[order]) / own.sum(), g[rows], edges)

    def autoc(self) -> Linear:
        """The mean over ``q`` of ``TOC(q)``, the mean of the top share ``q`` less that of all."""
        step, toc = self.weight / self._share[1:], self._lift / self._share[1:]
        return self._summary(_sum_from(step), toc - _sum_from(step * toc))

    def qini(self) -> Linear:
        """The mean of ``q TOC(q)``."""
        return self._summary(-self._share[:-1], self._lift)

    def lift_at(self, shares: Floats) -> tuple[Linear, Indices]:
        """Return ``q TOC(q)``, with terms for those ahead of, tied at and behind each cut.

        Also return where those three parts start and end: ``(shares, 4)``.
        """
        knots = self._share[self.edges] if self._has_ties else self._share
        group = np.clip(np.searchsorted(knots, shares) - 1, 0, len(knots) - 2)
        start, end = self.edges[group], self.edges[group + 1]
        tied = np.clip(
            (shares - knots[group]) / np.maximum(knots[group + 1] - knots[group], 1e-300), 0, 1
        )
        arm_weight = (
            np.column_stack([np.ones_like(tied), tied, np.zeros_like(tied)]) - shares[:, None]
        )
        arm_weight *= len(self.edges) > 2
        lift, reach = self._interpolate(shares), len(self.g) ** (-1 / 3) / 2
        low, high = np.maximum(shares - reach, 0), np.minimum(shares + reach, 1)
        at_cut = self._mean + (self._interpolate(high) - self._interpolate(low)) / (high - low)
        offset = -arm_weight * at_cut[:, None] - lift[:, None]
        bounds = np.column_stack([0 * start, start, end, np.full_like(end, len(self.g))])
        return Linear(lift, arm_weight, offset), bounds

    def second_moments(self, bounds: Indices) -> Floats:
        """Return the sums of ``weight ** 2 * g ** k`` between bounds, for k = 0, 1 and 2."""
        cuts, position = np.unique(bounds, return_inverse=True)
        weighted = self.weight * self.g
        pairs = ((self.weight, self.weight), (self.weight, weighted), (weighted, weighted))
        pieces = [slice(*ends) for ends in pairwise(cuts)]
        totals = np.array([[0.0, *(a[piece] @ b[piece] for piece in pieces)] for a, b in pairs])
        return np.diff(totals.cumsum(axis=1)[:, position.reshape(bounds.shape)])

    def _summary(self, arm_weight: Floats, offset: Floats) -> Linear:
        if len(self.edges) == 2:
            return Linear(np.zeros(()), *np.zeros((2, len(self.g))))
        arm_weight = self._tie_means(arm_weight - self.weight @ arm_weight)
        offset = self._tie_means(offset - self.weight @ offset)
        estimate = self.weight @ (arm_weight * self.g)
        offset -= estimate + self._mean * arm_weight
        return Linear(np.asarray(estimate), arm_weight, offset)

    def _interpolate(self, shares: Floats) -> Floats:
        first = self._lift[0] * shares / self._share[1]
        inside = np.where(
            shares < self._share[1], first, np.interp(shares, self._share[1:], self._lift)
        )
        return np.where((shares < 1) & (len(self.edges) > 2), inside, 0.0)

    def _tie_means(self, values: Floats) -> Floats:
        if not self._has_ties:
            return values
        totals, sizes = (
            np.add.reduceat(each, self.edges[:-1]) for each in (self.weight * values, self.weight)
        )
        return np.repeat(totals / sizes, np.diff(self.edges))

    @property
    def _has_ties(self) -> bool:
        return len(self.edges) <= len(self.g)

    @cached_property
    def _mean(self) -> float:
        return float(self.weight @ self.g)

    @cached_property
    def _share(self) -> Floats:
        share = np.zeros(len(self.g) + 1)
        np.cumsum(self.weight, out=share[1:])
        return share

    @cached_property
    def _lift(self) -> Floats:
        """The gain over a lottery from treating everybody up to each row."""
        return np.cumsum(self.weight * (self._tie_means(self.g) - self._mean))


def _sum_from(values: Floats) -> Floats:
    return np.cumsum(values[::-1])[::-1]
