"""The boundary of a rule over two covariates."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._inference.bootstrap import BootstrapOTR
from .._numerics.arrays import Bools, Floats, Labels
from .._study.arms import arm_names
from .._study.covariates import read_covariates
from .._study.vectors import unusable, with_plain_dtype
from .canvas import BLUE, LITERAL, ORANGE, Display, add_legend

_GRID_POINTS = 150
_MAX_PEOPLE = 5000


class RuleDisplay(Display):
    """The boundary over two covariates, its bootstrap band, and the people.

    Other covariates are held at their median, or their commonest label. Each person is
    coloured by their own recommendation, so with more than two covariates some lie across
    the line.

    Parameters
    ----------
    grid : ndarray of shape (2, m, m)
        The coordinates of the grid.
    decision : ndarray of shape (m, m)
        The decision function on it.
    interval : ndarray of shape (m, m, 2) or None
        Its interval; the band is where that holds zero.
    people : ndarray of shape (2, n)
        The coordinates of the people.
    treat : ndarray of shape (n,)
        Who is recommended the treated arm.
    names, arms : sequence of str
        The two covariates, and the control and treated arms.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes and figure.
    """

    def __init__(
        self,
        *,
        grid: Floats,
        decision: Floats,
        interval: Floats | None,
        people: Floats,
        treat: Bools,
        names: Sequence[str],
        arms: Sequence[str],
    ) -> None:
        self.grid, self.decision, self.interval = grid, decision, interval
        self.people, self.treat, self.names, self.arms = people, treat, names, arms

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, *, features: Sequence[str | int] = (0, 1), ax: Any = None
    ) -> Self:
        """Plot a fitted rule over two numeric ``features`` of ``X``, by name or position.

        A :class:`BootstrapOTR` also gets its band. At most 5,000 people are drawn.
        """
        covariates = read_covariates(X)
        table, schema, columns = covariates.table, covariates.schema, covariates.columns()
        positions = [schema.position("features", feature) for feature in features]
        if len(positions) != 2 or positions[0] == positions[1]:
            raise ValueError(f"features={features!r} is not a pair. Pass two different columns.")
        names = [schema.names[position] for position in positions]
        people = np.array([_coordinates(schema.names[at], columns[at]) for at in positions])
        treat = estimator.decision_function(table) > 0
        grid = np.array(np.meshgrid(*map(_axis, people)))
        values = [np.repeat(_typical(column), grid[0].size) for column in columns]
        for position, coordinate in zip(positions, grid, strict=True):
            values[position] = coordinate.ravel()
        points, interval = covariates.like(values), None
        if isinstance(estimator, BootstrapOTR):
            interval = estimator.decision_interval(points).reshape(*grid[0].shape, 2)
        return cls(
            grid=grid,
            decision=estimator.decision_function(points).reshape(grid[0].shape),
            interval=interval,
            people=people,
            treat=treat,
            names=names,
            arms=arm_names(estimator.classes_),
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        ax = self._prepare(ax, height=5.2)
        drawn = np.random.default_rng(0).permutation(len(self.treat)) < _MAX_PEOPLE
        styles = zip(self.arms, (~self.treat, self.treat), (BLUE, ORANGE), "o^", strict=True)
        for arm, rows, colour, marker in styles:
            look = {"color": colour, "marker": marker, "s": 14, "alpha": 0.7, "linewidth": 0}
            ax.scatter(*self.people[:, rows & drawn], label=f"Recommend {arm}", **look)
        if self.decision.min() < 0 < self.decision.max():
            ax.contour(*self.grid, self.decision, levels=[0], colors="black")
            ax.plot([], [], color="black", label="Boundary (any other covariates typical)")
        if self.interval is not None:
            doubt = np.minimum(-self.interval[..., 0], self.interval[..., 1])
            label = "Band: best arm unsettled"
            if np.isinf(doubt).any():
                doubt, label = np.ones_like(doubt), "Weak rule: unsettled everywhere"
            if doubt.max() > 0:
                ax.contourf(
                    *self.grid, doubt, levels=[0, 2 * doubt.max()], colors=["0.87"], zorder=0
                )
                ax.fill([], [], color="0.87", label=label)
        ax.set_xlabel(self.names[0], **LITERAL)
        ax.set_ylabel(self.names[1], **LITERAL)
        add_legend(ax)
        return self


def _coordinates(name: str, column: Labels) -> Floats:
    column = with_plain_dtype(column)
    if column.dtype.kind not in "biuf":
        raise ValueError(f"features names {name!r}, which is not numeric. Choose a numeric column.")
    return column.astype(float)


def _axis(values: Floats) -> Floats:
    low, high = np.nanmin(values), np.nanmax(values)
    margin = 0.04 * (high - low) or 1.0
    return np.linspace(low - margin, high + margin, _GRID_POINTS)


def _typical(column: Labels) -> Labels:
    """Return a value that occurs in the column, so that an encoder knows it."""
    column = with_plain_dtype(column[~unusable(column)])
    if column.dtype.kind in "biuf":
        return np.sort(column)[[len(column) // 2]]
    labels, counts = np.unique(column, return_counts=True)
    return labels[[counts.argmax()]]
