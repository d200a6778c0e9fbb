"""A forest plot of the columns that modify the effect."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._effects.average import Effects
from .._inference.bootstrap import BootstrapOTR
from .._numerics.arrays import Floats
from .._summary.numbers import number
from .display import (
    LITERAL,
    Display,
    add_legend,
    colour,
    draw_forest,
    figures,
    forest_range,
    label_right,
    wrapped,
)

_MAX_ROWS = 30


class ModifierDisplay(Display):
    """How the effect changes with each column, the others held fixed, in outcome units.

    A column with two values is drawn from its lower to its higher, and any other per standard
    deviation. The figures on the right are on the same scale.

    Parameters
    ----------
    names : sequence of str
        The columns, each with its step.
    change : ndarray of shape (n_arms - 1, n_columns, 3)
        The change in each arm's effect over that step, and its limits.
    arms : sequence of str
        The control, and then the other arms.
    label : str
        What the axis measures.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes and figure.
    """

    def __init__(
        self, *, names: Sequence[str], change: Floats, arms: Sequence[str], label: str
    ) -> None:
        self.names, self.change, self.arms, self.label = names, change, arms, label

    @classmethod
    def from_estimator(cls, bootstrap: BootstrapOTR, *, ax: Any = None) -> Self:
        """Plot the ``effects_`` of a fitted :class:`BootstrapOTR`."""
        check_is_fitted(bootstrap)
        return cls.from_effects(getattr(bootstrap, "effects_", None), ax=ax)  # type: ignore[arg-type]

    @classmethod
    def from_effects(cls, effects: Effects, *, ax: Any = None) -> Self:
        """Plot the result of :func:`estimate_effects`."""
        if not isinstance(effects, Effects) or not len(effects.record.steps):
            raise ValueError(
                "There are no modifiers to plot. Pass the result of estimate_effects with a few "
                "features that vary, or a BootstrapOTR fitted by this release."
            )
        record, shown = effects.record, effects.record.description
        slopes = [[(s.estimate, s.low, s.high) for s in arm.values()] for arm in shown.modifiers]
        names = [
            name if step == 1 else f"{name} (per {number(step, 3)})"
            for name, step in zip(shown.modifiers[0], record.steps, strict=True)
        ]
        which = shown.arms[1] if len(shown.arms) == 2 else "each arm"
        label = (
            f"Change in the effect of {which} against {shown.arms[0]} on the "
            f"{shown.measure}, with {100 * shown.level:g}% intervals"
        )
        change = np.array(slopes) * record.steps[:, None]
        return cls(names=names, change=change, arms=shown.arms, label=label).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure. Of many columns, the 30 clearest are shown."""
        clarity = np.abs(self.change[..., 0]) / (np.ptp(self.change, axis=2) + 1e-300)
        shown = np.sort(np.argsort(-clarity.max(axis=0), kind="stable")[:_MAX_ROWS])
        count, change = len(self.change), self.change[:, shown]
        ax = self._prepare(ax, height=1.6 + len(shown) * (0.15 + 0.17 * count))
        rows = np.arange(len(shown)) + (np.arange(count)[:, None] - (count - 1) / 2) * 0.8 / count
        ends = forest_range(change[..., 0].ravel(), change[..., 1:].reshape(-1, 2))
        for arm, (at, values) in enumerate(zip(rows, change, strict=True)):
            draw_forest(ax, at, values[:, 0], values[:, 1:], [colour(arm)] * len(at), ends)
            ax.plot([], [], "o-", color=colour(arm), label=f"Effect of {self.arms[arm + 1]}")
        ax.set_ylim(len(shown) - 0.5, -0.5)
        ax.set_yticks(range(len(shown)), [self.names[column] for column in shown], **LITERAL)
        label_right(ax, rows.ravel(), [figures(*each) for each in change.reshape(-1, 3)])
        note = f" (the {len(shown)} clearest of {len(self.names):,} columns)"
        ax.set_xlabel(wrapped(self.label + note * (len(shown) < len(self.names)), 55), **LITERAL)
        ax.locator_params(axis="x", nbins=5)
        if count > 1:
            add_legend(ax)
        return self
