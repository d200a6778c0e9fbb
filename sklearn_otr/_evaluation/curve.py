"""The gain against the share treated, with its uncertainty."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from .._numerics.arrays import Floats, Indices
from .._numerics.estimate import Estimate
from .._rewards.payoffs import Payoffs
from .._study.parameters import check_number
from .._summary.layout import Block, Paragraph, Summary, Table
from .._summary.numbers import cells, header, with_interval
from .._versions import Versioned
from .ranking import Linear, Ranking

_SHARES = np.arange(101) / 100
# With this many people ahead of a cut, or events among them, a normal interval will do.
_MANY_PEOPLE, _MANY_EVENTS = 1000, 200


@dataclass(frozen=True, repr=False, eq=False)
class TargetingCurve(Versioned):
    """What is gained by treating people in order of priority. It prints as a table.

    A gain is per person in the whole population, in outcome units, net of any cost, and positive
    is always good.

    Attributes
    ----------
    share : ndarray of shape (101,)
        The shares treated, from 0 to 1. Ties at a cut are settled by lottery.
    gain, low, high : ndarray of shape (101,)
        The gain over treating nobody, and its pointwise limits.
    autoc, qini : Estimate
        With ``TOC(q)`` the mean benefit of the first share ``q`` less that of everybody, the
        means over ``q`` of ``TOC(q)`` and of ``q TOC(q)``. Both are zero for a lottery.
    arms : tuple of str
        The control and the treated arm.
    measure : str
        What is gained.
    level : float
        The level of the intervals.
    """

    share: Floats
    gain: Floats
    low: Floats
    high: Floats
    autoc: Estimate
    qini: Estimate
    arms: tuple[str, ...]
    measure: str
    level: float
    _std_error: Floats = field(kw_only=True)
    _over_lottery: Floats = field(kw_only=True)  # (4, shares), the fields of an Estimate

    def at(self, share: float) -> Estimate:
        """Return the gain over treating nobody; between whole percents it is interpolated."""
        return self._read(np.array([self.gain, self._std_error, self.low, self.high]), share)

    def over_lottery(self, share: float) -> Estimate:
        """Return the gain over treating the same share at random."""
        return self._read(self._over_lottery, share)

    def to_html(self) -> str:
        """Return an HTML fragment, in which names and labels are escaped."""
        return self._summary().to_html()

    _repr_html_ = to_html

    def __repr__(self) -> str:
        return repr(self._summary())

    def _summary(self) -> Summary:
        gains = {
            q: (self.at(q), self.over_lottery(q)) for q in (0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0)
        }
        return summarise_curve(self.arms, self.measure, self.level, gains, self.autoc, self.qini)

    def _read(self, table: Floats, share: float) -> Estimate:
        if check_number("share", share, at_least=0) > 1:
            raise ValueError(f"share={share!r} is above 1. Pass 0.2 for a fifth of the people.")
        gain, *others = (float(np.interp(share, self.share, row)) for row in table)
        # Variances, not standard errors, grow in step with the share.
        spreads = np.array([table[1], table[0] - table[2], table[3] - table[0]]) ** 2
        std_error, below, above = (
            float(np.interp(share, self.share, row)) ** 0.5 for row in spreads
        )
        return Estimate(
            gain, *(others if share in self.share else (std_error, gain - below, gain + above))
        )


def trace_curve(
    payoffs: Payoffs,
    blocks: Sequence[tuple[Indices | None, Floats]],
    arms: tuple[str, ...],
    measure: str,
    level: float,
) -> TargetingCurve:
    """A block is some rows, or None for all, and their priorities. Each is ranked by itself."""
    weight, benefit = payoffs.sampling.weight, payoffs.benefit[:, 1]
    effect = float(weight @ benefit)
    g = benefit - effect
    rankings = [Ranking.of(rows, priority, weight, g) for rows, priority in blocks]
    sizes = np.array([1.0 if rows is None else weight[rows].sum() for rows, _ in blocks])
    pool = _Pool(payoffs, g, rankings, sizes, level)
    gain, std_error, low, high = pool.band(effect, _SHARES)
    return TargetingCurve(
        _SHARES.copy(),
        gain,
        low,
        high,
        pool.estimate([ranking.autoc() for ranking in rankings]),
        pool.estimate([ranking.qini() for ranking in rankings]),
        arms,
        measure,
        level,
        _std_error=std_error,
        _over_lottery=pool.band(effect, 0 * _SHARES),
    )


@dataclass(frozen=True)
class _Pool:
    """Averages over the rankings. The average effect comes from every row, ranked or not."""

    payoffs: Payoffs
    g: Floats
    rankings: list[Ranking]
    sizes: Floats  # each ranking's share of the study's weight
    level: float

    def estimate(
        self, parts: Sequence[Linear], share: float = 0.1, effect: float = 0.0, times: float = 0.0
    ) -> Estimate:
        """Pool one estimate from each ranking, which rests on about the first ``share`` of it.

        Add ``times`` the average effect.
        """
        variance, total = self.payoffs.variance, self.sizes.sum()
        needs_weights = variance.seen is not None or self._is_short_of_events(share)
        arm_weight, influence = np.full(len(self.g), times), times * self.g
        for ranking, part in zip(self.rankings, parts, strict=True):
            own = times + part.arm_weight / total
            influence[ranking.rows] = own * ranking.g + part.offset / total
            if needs_weights:
                arm_weight[ranking.rows] = own
        influence *= variance.sampling.weight
        arm_weights = None
        if needs_weights:
            arm_weights = self.payoffs.sign * np.array([-arm_weight, arm_weight]).T
            influence += variance.censoring_influence(arm_weights)
        mean = self.sizes @ [part.estimate for part in parts] / total + times * effect
        return variance.interval(float(mean), influence, arm_weights, self.level)

    def band(self, effect: float, times: Floats) -> Floats:
        """Return ``(4, shares)``: the gain over a lottery, plus ``times`` the average effect."""
        variance, band = self.payoffs.variance, self._normal_band(effect, times)
        is_small = variance.sampling.effective_units * self.sizes.sum() * _SHARES < _MANY_PEOPLE
        is_plain = variance.sampling.cluster is None and variance.seen is None
        for at in range(1, len(_SHARES)):
            if is_small[at] or not is_plain or self._is_short_of_events(_SHARES[at]):
                parts = [
                    Linear(
                        lift[at], *np.repeat([arm_weight[at], offset[at]], np.diff(bounds[at]), 1)
                    )
                    for (lift, arm_weight, offset), bounds in self._lifts
                ]
                band[:, at] = astuple(self.estimate(parts, _SHARES[at], effect, times[at]))
        band[:, (times == 0) & np.isin(_SHARES, (0, 1))] = 0.0
        return band

    def _normal_band(self, effect: float, times: Floats) -> Floats:
        """Take the rows as independent, which needs one pass over them for all shares."""
        total, gain = self.sizes.sum(), times * effect
        variance = times**2 * self._sum_of_squares
        for size, (lift, _), (ones, linear, square) in zip(
            self.sizes, self._lifts, self._moments, strict=True
        ):
            slope, level = times[:, None] + lift.arm_weight / total, lift.offset / total
            terms = (
                (slope**2 - times[:, None] ** 2) * square
                + 2 * slope * level * linear
                + level**2 * ones
            )
            variance = variance + size**2 * terms.sum(axis=1)
            gain = gain + size / total * lift.estimate
        std_error = np.sqrt(np.maximum(variance, 0))
        margin = ndtri((1 + self.level) / 2) * std_error
        return np.array([gain, std_error, gain - margin, gain + margin])

    def _is_short_of_events(self, share: float) -> bool:
        variance = self.payoffs.variance
        return bool(variance.irregularity) and variance.smallest_count * share < _MANY_EVENTS

    @cached_property
    def _lifts(self) -> list[tuple[Linear, Indices]]:
        return [ranking.lift_at(_SHARES) for ranking in self.rankings]

    @cached_property
    def _moments(self) -> list[Floats]:
        pairs = zip(self.rankings, self._lifts, strict=True)
        return [ranking.second_moments(bounds) for ranking, (_, bounds) in pairs]

    @cached_property
    def _sum_of_squares(self) -> float:
        terms = self.payoffs.sampling.weight * self.g
        return float(terms @ terms)


def summarise_curve(
    arms: Sequence[str],
    measure: str,
    level: float,
    gains: Mapping[float, tuple[Estimate, Estimate]],
    autoc: Estimate,
    qini: Estimate,
) -> Summary:
    """``gains`` holds, by share, the gains over treating nobody and over a lottery."""
    verdict = "there is no evidence that these priorities beat a lottery."
    if autoc.low > 0:
        verdict = "these priorities beat a lottery."
    elif autoc.high < 0:
        verdict = "these priorities do worse than a lottery. Check that higher means treat first."
    rows = [
        [f"{share:.0%}", with_interval(gain), with_interval(lift) * (share < 1)]
        for share, (gain, lift) in gains.items()
    ]
    blocks: list[Block] = [
        Paragraph(f"Verdict, from the AUTOC: {verdict}"),
        Table([header("Ranking", level), ["AUTOC", *cells(autoc)], ["Qini", *cells(qini)]]),
        Table([["Share treated", "Gain over treating nobody", "Gain over a lottery"], *rows]),
        Paragraph(f"A gain is the {measure}, averaged over everybody, treated or not."),
    ]
    return Summary(f"Targeting {arms[1]} against {arms[0]}", blocks, [], {})
