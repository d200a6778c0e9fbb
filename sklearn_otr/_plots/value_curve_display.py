"""The value of treating more and more people."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._cautions import issue
from .._numerics.arrays import Floats
from .._numerics.choice import indicators
from .._rules.base import assess
from .._rules.finding import unwrap
from .._study.arms import arm_names, check_every_arm
from .._study.parameters import check_confidence_level
from .._study.study import read_sample
from .._study.target import read_target
from .canvas import BLUE, LITERAL, ORANGE, Display, add_legend, describe_value, wrapped


class ValueCurveDisplay(Display):
    """The value against the share treated, taking people in the order of the rule's score.

    The ends are the two single arms, and the straight line between them is treating at
    random. Use rows that the rule was not fitted on: on its training rows the curve bulges
    even when there is nothing to gain.

    Parameters
    ----------
    share, value : ndarray of shape (m,)
        The curve.
    interval : ndarray of shape (m, 2)
        Its pointwise band.
    rule : (float, float)
        The share treated and the value of the rule itself.
    arms : sequence of str
        The control and treated arms.
    greater_is_better : bool
        Which way is good.
    measure : str, optional
        What the vertical axis measures.
    level : float, optional
        The level of the band.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes and figure.
    """

    def __init__(
        self,
        *,
        share: Floats,
        value: Floats,
        interval: Floats,
        rule: tuple[float, float],
        arms: Sequence[str],
        greater_is_better: bool = True,
        measure: str = "value",
        level: float | None = None,
    ) -> None:
        self.share, self.value, self.interval = share, value, interval
        self.rule, self.arms, self.greater_is_better = rule, arms, greater_is_better
        self.measure, self.level = measure, level

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        A: ArrayLike,
        Y: ArrayLike | None = None,
        *,
        propensity: Any = None,
        event: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        confidence_level: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted rule on a study, with the rewards that its ``score`` uses."""
        level = check_confidence_level(confidence_level)
        target = read_target(X, A, Y, propensity, event, sample_weight, groups)
        found = unwrap(estimator)
        covariates = found.transform(X)
        study, rewards, payoffs = assess(found.core, read_sample(covariates, target))
        check_every_arm(study.arm, study.classes)
        issue(rewards.cautions + payoffs.noise.cautions())
        # The censoring weights come from other rows.
        payoffs = replace(payoffs, noise=replace(payoffs.noise, seen=None))
        sampling, score = study.sampling, found.core.decision_function(covariates)[study.kept]
        cuts = [np.inf, 0.0, *sampling.quantiles(score, np.linspace(0.01, 0.99, 99)), -np.inf]
        # People with equal scores are treated together, so some shares cannot be had.
        by_share = {sampling.mean(score > cut): cut for cut in cuts}
        share = np.array(sorted(by_share))
        curve = [payoffs.value(indicators((score > by_share[at]) * 1, 2), level) for at in share]
        return cls(
            share=share,
            value=np.array([point.estimate for point in curve]),
            interval=np.array([(point.low, point.high) for point in curve]),
            rule=(sampling.mean(score > 0), sampling.mean(payoffs.under((score > 0) * 1))),
            arms=arm_names(study.classes),
            greater_is_better=payoffs.sign > 0,
            measure=describe_value(found.core.record_),
            level=level,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        ax = self._prepare(ax)
        ax.plot(self.share, self.value, color=BLUE, label="Highest scores treated first")
        level = "" if self.level is None else f"{100 * self.level:g}% "
        band = {"color": BLUE, "alpha": 0.15, "linewidth": 0, "label": f"Pointwise {level}interval"}
        ax.fill_between(self.share, *self.interval.T, **band)
        ax.plot(
            self.share[[0, -1]], self.value[[0, -1]], "--", color="0.4", label="Treated at random"
        )
        ax.plot(*self.rule, "o", color=ORANGE, clip_on=False, label="The rule")
        ax.set_xlim(0, 1)
        ax.set_xlabel(f"Share given {self.arms[1]} rather than {self.arms[0]}", **LITERAL)
        better = "higher" if self.greater_is_better else "lower"
        label = f"{self.measure[0].upper()}{self.measure[1:]} ({better} is better)"
        ax.set_ylabel(wrapped(label, 45), **LITERAL)
        add_legend(ax)
        return self
