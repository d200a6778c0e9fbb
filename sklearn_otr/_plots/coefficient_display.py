"""A forest plot of the coefficients."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._inference.bootstrap import BootstrapOTR
from .._numerics.arrays import Floats
from .canvas import BLUE, LITERAL, ORANGE, Display

_MAX_ROWS = 30


class CoefficientDisplay(Display):
    """Coefficients and their intervals, drawn per standard deviation of each column.

    That makes columns in different units comparable. The figures on the right are in the
    columns' own units.

    Parameters
    ----------
    names : sequence of str
        The columns.
    coef : ndarray of shape (n_coefs,)
        Their coefficients.
    interval : ndarray of shape (n_coefs, 2)
        The limits, which may be infinite.
    std : ndarray of shape (n_coefs,)
        The standard deviations of the columns.
    anchor : int or None
        The position of the anchor.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes and figure.
    """

    def __init__(
        self,
        *,
        names: Sequence[str],
        coef: Floats,
        interval: Floats,
        std: Floats,
        anchor: int | None,
    ) -> None:
        self.names, self.coef, self.interval = names, coef, interval
        self.std, self.anchor = std, anchor

    @classmethod
    def from_estimator(cls, bootstrap: BootstrapOTR, *, ax: Any = None) -> Self:
        """Plot a fitted :class:`BootstrapOTR`."""
        if not isinstance(bootstrap, BootstrapOTR):
            raise ValueError(
                f"CoefficientDisplay needs intervals, which {type(bootstrap).__name__} does not "
                "have. Pass BootstrapOTR(estimator).fit(X, A, Y)."
            )
        check_is_fitted(bootstrap)
        return cls(
            names=bootstrap.coef_names_.tolist(),
            coef=bootstrap.coef_,
            interval=bootstrap.coef_interval_,
            std=bootstrap.record_.column_std,
            anchor=bootstrap.anchor_,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure. Of many columns, the 30 strongest are shown."""
        scale = self.std / (1.0 if self.anchor is None else self.std[self.anchor])
        shown = np.sort(np.argsort(-np.abs(self.coef * scale), kind="stable")[:_MAX_ROWS])
        ax = self._prepare(ax, height=1.4 + 0.4 * len(shown))
        rows, points = np.arange(len(shown)), (self.coef * scale)[shown]
        bounded = np.isfinite(self.interval[shown, 1])
        limits = np.where(bounded[:, None], self.interval[shown], 0) * scale[shown, None]
        reach = 1.15 * max(np.abs(points).max(), np.abs(limits).max(), 1.0)
        ax.axvline(0, color="0.6", linewidth=0.8)
        ax.hlines(rows[bounded], *limits[bounded].T, color=BLUE, linewidth=2)
        ax.hlines(rows[~bounded], -reach, reach, color=BLUE, linestyle=":")
        colours = [ORANGE if column == self.anchor else BLUE for column in shown]
        ax.scatter(points, rows, c=colours, zorder=3)
        ax.set(xlim=(-reach, reach), ylim=(len(shown) - 0.5, -0.5))
        ax.set_yticks(rows, [self.names[column] for column in shown], **LITERAL)
        figures = ax.secondary_yaxis("right")
        figures.set_yticks(rows, [self._figures(column) for column in shown])
        figures.tick_params(length=0)
        ax.set_xlabel(
            "Effect of one standard deviation, relative to the anchor's\n"
            "(positive favours treatment)"
        )
        if len(shown) < len(self.coef):
            ax.set_title(f"The {len(shown)} strongest of {len(self.coef):,} columns")
        return self

    def _figures(self, column: int) -> str:
        low, high = self.interval[column]
        limits = "unbounded" if np.isinf(high) else f"[{low:.3g}, {high:.3g}]"
        return f"{self.coef[column]:.3g}  {'anchor' if column == self.anchor else limits}"
