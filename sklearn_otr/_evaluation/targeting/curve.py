"""The gain against what is spent, with its uncertainty."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, astuple, dataclass

import numpy as np

from ..._constraints.knapsack import Knapsack
from ..._numerics.arrays import Floats
from ..._numerics.estimate import Estimate
from ..._numerics.policy import Policy
from ..._rewards.decision import Decision
from ..._rewards.payoffs import Payoffs
from ..._study.arms import arm_names
from ..._study.parameters import check_number
from ..._summary.calibration import calibration_blocks
from ..._summary.layout import Block, Paragraph, Summary, Table
from ..._summary.numbers import in_brackets, listed, number, with_interval
from ..._versions import Versioned
from .calibration import Calibration, calibrate
from .ranked import Ranked
from .ranking import SHARES, TwoArmCurve

_SHOWN = (0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0)


@dataclass(frozen=True, repr=False, eq=False)
class TargetingCurve(Versioned):
    """What is gained by spending on people in order of priority. It prints as a table.

    A gain is per person in the whole population, in outcome units, net of any cost, and positive
    is always good. With two arms the curve goes on until everybody is treated. With more, it is
    flat once everybody has the arm that their scores favour.

    Attributes
    ----------
    spend : ndarray of shape (m,)
        What may be spent per person. With two arms and the default prices it equals ``share``.
    share : ndarray of shape (m,)
        The share not given the control. Ties at a cut are settled by lottery.
    shares : ndarray of shape (m, n_arms)
        The share given each arm.
    gain, low, high : ndarray of shape (m,)
        The gain over the control for everybody, and its pointwise limits.
    untargeted : ndarray of shape (m,)
        The gain from the best way to spend at most as much without looking at ``X``.
    autoc, qini : Estimate or None
        With ``TOC(q)`` the mean benefit of the first share ``q`` less that of everybody, the
        means over ``q`` of ``TOC(q)`` and of ``q TOC(q)``. Both are zero for a lottery, and None
        with more than two arms.
    calibration : dict of Calibration, or None
        By arm but the control. None unless the rule has ``predict_effect``.
    arms : tuple of str
        The control, and then the other arms.
    measure : str
        What is gained.
    level : float
        The level of the intervals.
    """

    share: Floats
    gain: Floats
    low: Floats
    high: Floats
    autoc: Estimate | None
    qini: Estimate | None
    arms: tuple[str, ...]
    measure: str
    level: float
    _: KW_ONLY
    spend: Floats
    shares: Floats
    untargeted: Floats
    _std_error: Floats
    _over_lottery: Floats  # (4, m), the fields of an Estimate
    calibration: dict[Hashable, Calibration] | None = None

    def at(self, share: float) -> Estimate:
        """Return the gain at a point of ``spend``; between two points it is interpolated."""
        return self._read(np.array([self.gain, self._std_error, self.low, self.high]), share)

    def over_lottery(self, share: float) -> Estimate:
        """Return the gain, at a point of ``spend``, over the same shares of the arms at random."""
        return self._read(self._over_lottery, share)

    def to_html(self) -> str:
        """Return an HTML fragment, in which names and labels are escaped."""
        return self._summary().to_html()

    _repr_html_ = to_html

    def __repr__(self) -> str:
        return repr(self._summary())

    def _summary(self) -> Summary:
        is_share = np.array_equal(self.spend, self.share)
        header_row = [
            "Share treated" if is_share else "Spend",
            "Gain over treating nobody",
            "Gain over a lottery",
        ]
        rows = [header_row + (["Best untargeted gain"] if self.autoc is None else [])]
        for part in _SHOWN:
            spend = float(self.spend[0] + part * np.ptp(self.spend))
            lift, line = self.over_lottery(spend), np.interp(spend, self.spend, self.untargeted)
            rows.append(
                [
                    f"{part:.0%}" if is_share else number(spend),
                    with_interval(self.at(spend)),
                    with_interval(lift) if lift.std_error else "",
                ]
                + ([number(float(line), 3)] if self.autoc is None else [])
            )
        blocks: list[Block] = [
            Table(rows),
            Paragraph(
                f"A gain is the {self.measure}, averaged over everybody, treated or not. "
                f"{in_brackets(self.level)}"
            ),
        ]
        if self.autoc is not None and self.qini is not None:
            verdict = "there is no evidence that these priorities beat a lottery."
            if self.autoc.low > 0:
                verdict = "these priorities beat a lottery."
            elif self.autoc.high < 0:
                verdict = (
                    "these priorities do worse than a lottery. Check that higher means treat first."
                )
            ranks = [["AUTOC", with_interval(self.autoc)], ["Qini", with_interval(self.qini)]]
            blocks[:0] = [
                Paragraph(f"Verdict, from the AUTOC: {verdict}"),
                Table([["Ranking", "Estimate"], *ranks]),
            ]
        for arm, found in zip(self.arms[1:], (self.calibration or {}).values(), strict=False):
            blocks += calibration_blocks(arm, found)
        return Summary(f"Targeting {listed(self.arms[1:])} against {self.arms[0]}", blocks, [], {})

    def _read(self, table: Floats, spend: float) -> Estimate:
        low, high = self.spend[[0, -1]]
        if check_number("share", spend, at_least=low) > high * (1 + 1e-12):
            hint = (
                "Pass 0.2 for a fifth of the people."
                if high == 1
                else "It is the spend per person."
            )
            raise ValueError(f"share={spend!r} is above {high:g}. {hint}")
        gain, *others = (float(np.interp(spend, self.spend, row)) for row in table)
        # Variances, not standard errors, grow in step with the spend.
        spreads = np.array([table[1], table[0] - table[2], table[3] - table[0]]) ** 2
        std_error, below, above = (
            float(np.interp(spend, self.spend, row)) ** 0.5 for row in spreads
        )
        return Estimate(
            gain, *(others if spend in self.spend else (std_error, gain - below, gain + above))
        )


def trace_curve(
    decision: Decision, blocks: Sequence[Ranked], measure: str, level: float
) -> TargetingCurve:
    payoffs, constraints = decision.payoffs, decision.constraints
    prices, means = constraints.budget[1], payoffs.sampling.weight @ payoffs.benefit
    if not np.ptp(prices):
        raise ValueError(
            "The arms all have one price, so there is no curve. Pass prices that differ."
        )
    shares: Floats
    if len(prices) == 2 and prices[1] > prices[0]:
        ranks = TwoArmCurve.of(payoffs, [(rows, own[1] - own[0]) for rows, own, _ in blocks], level)
        spend, shares = prices[0] + np.ptp(prices) * SHARES, np.column_stack([1 - SHARES, SHARES])
        band, lift, (autoc, qini) = ranks.band(SHARES), ranks.band(0 * SHARES), ranks.summaries()
    else:
        # Cheap arms can saturate early, so the first tenth of the axis has finer steps.
        spend = prices.min() + np.ptp(prices) * np.union1d(SHARES, np.arange(50) / 500)
        (shares, band, lift), autoc, qini = (
            _by_knapsack(payoffs, blocks, prices, spend, level),
            None,
            None,
        )
    return TargetingCurve(
        shares[:, 1:].sum(axis=1),
        band[0],
        band[2],
        band[3],
        autoc,
        qini,
        arm_names(decision.study.classes),
        measure,
        level,
        spend=spend,
        shares=shares,
        untargeted=np.array(
            [(constraints.with_limits(limit).corners @ means).max() for limit in spend]
        ),
        _std_error=band[1],
        _over_lottery=lift,
        calibration=calibrate(decision, blocks, level),
    )


def _by_knapsack(
    payoffs: Payoffs, blocks: Sequence[Ranked], prices: Floats, spend: Floats, level: float
) -> tuple[Floats, Floats, Floats]:
    """Allocate at each spend; return the shares, and the gains over the control and a lottery."""
    weight = payoffs.sampling.weight
    rows = [np.arange(len(weight)) if each.rows is None else each.rows for each in blocks]
    knapsacks = [Knapsack.of(each.scores, prices) for each in blocks]
    is_ranked = np.bincount(np.concatenate(rows), minlength=len(weight)) > 0
    total, points = float(weight @ is_ranked), []
    for at, limit in enumerate(spend):
        parts = [
            (own, knapsack.policy(limit, 0.0, weight[own] / weight[own].sum()))
            for own, knapsack in zip(rows, knapsacks, strict=True)
        ]
        policy = Policy.gather(parts, payoffs.benefit.shape)
        shares = weight @ policy.chances / total
        if not is_ranked.all():
            # The ranked rows show the gain over a lottery, and all rows the lottery's own.
            chances = shares + (policy.chances - shares) * is_ranked[:, None] / total
            cut_offs = (each._replace(change=each.change / total) for each in policy.cut_offs)
            policy = Policy(chances, tuple(cut_offs))
        gains = (
            payoffs.gain(policy, payoffs.for_all(0), level),
            payoffs.gain_over_lottery(policy, level),
        )
        points.append((shares, *map(astuple, gains)))
        if at and not policy.cut_offs:
            break
    points += points[-1:] * (len(spend) - len(points))
    shares, band, lift = map(np.array, zip(*points, strict=True))
    return shares, band.T, lift.T
