"""Who gets which arm, over one or two covariates."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._inference.bootstrap import BootstrapOTR
from .._numerics.arrays import Bools, Floats, Indices
from .._numerics.choice import choose_arms
from .._rules.wrapped import find_rule
from .._study.arms import arm_codes, arm_names
from .._study.covariates import Covariates, read_covariates
from .._study.schema import is_list
from .._summary.numbers import number
from .display import LITERAL, Display, add_legend, colour, describe_value, wrapped
from .slice import Axis, held_values, slice_through

_MAX_PEOPLE = 5000
_MARKERS, _BAND = "o^sDvP", "0.87"


class RuleDisplay(Display):
    """A rule over one or two covariates, its bootstrap band, and the people.

    Other covariates are held at their median, or their commonest label, as the caption says.
    Each person is coloured by their own recommendation, so some may lie across the line.

    Parameters
    ----------
    grid : ndarray of shape (2, m, m), or (1, m) for one covariate
        The coordinates of the grid.
    decision : ndarray
        The decision function on it, with a last axis over the arms if there are more than two.
    interval : ndarray or None
        Limits along a last axis; the band is where they hold zero.
    people : ndarray of shape (n_features, n)
        The coordinates of the people.
    treat : ndarray of shape (n,)
        The position in ``arms`` of each person's recommendation.
    names, arms : sequence of str
        The covariates, and the arms with the control first.
    ticks : sequence, optional
        Per covariate: None, or the labels of a discrete one's levels, which lie at 0, 1, ...
    caption : str, optional
        Text for below the axes.
    exploratory : bool, default=False
        Whether the boundary lacks evidence.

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
        treat: Bools | Indices,
        names: Sequence[str],
        arms: Sequence[str],
        ticks: Sequence[Sequence[str] | None] = (None, None),
        caption: str = "",
        exploratory: bool = False,
    ) -> None:
        self.grid, self.decision, self.interval = grid, decision, interval
        self.people, self.treat, self.names, self.arms = people, treat, names, arms
        self.ticks, self.caption, self.exploratory = ticks, caption, exploratory

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, *, features: Sequence[str | int] | None = None, ax: Any = None
    ) -> Self:
        """Plot a fitted rule over one or two ``features`` of ``X``, by name or position.

        By default they are the rule's first two columns. A :class:`BootstrapOTR` also gets its
        band. At most 5,000 people are drawn as points.
        """
        covariates = read_covariates(X)
        used, schema = _columns_used(estimator, covariates), covariates.schema
        wanted: Any = (
            used[:2] if features is None else features if is_list(features) else [features]
        )
        positions = [schema.position("features", feature) for feature in wanted]
        if not 0 < len(set(positions)) == len(positions) <= 2:
            raise ValueError(
                f"features={features!r} is not allowed. Pass one or two different columns."
            )
        columns = covariates.columns()
        axes = {at: Axis.of(schema.names[at], columns[at]) for at in positions}
        grid, points = slice_through(covariates, axes)
        decision, arms = estimator.decision_function(points), arm_names(estimator.classes_)
        treat = arm_codes("predict", estimator.predict(covariates.table), estimator.classes_)
        notes = [held_values(covariates, [at for at in used if at not in positions])]
        if found := find_rule(estimator):
            notes.append(f"The rule is for the {describe_value(found.core.record_)}.")
        interval, exploratory = None, False
        if isinstance(estimator, BootstrapOTR):
            verdict = estimator.record_.verdict
            is_agreed = verdict.kind == "one arm" and estimator.anchor_ is None
            exploratory = not (verdict.personalise or is_agreed)
            if verdict.kind == "one arm" and verdict.ranking is not None:
                best = arms[verdict.ranking.best]
                notes.insert(
                    0, f"{best} is clearly best on average, with no evidence for personalising."
                )
            else:
                interval = _band(estimator, points).reshape(*grid[0].shape, 2)
                level = (
                    f"The band is from pointwise {100 * estimator.record_.interval.level:g}% "
                    "intervals."
                )
                notes += [level] * bool(np.isfinite(interval).all())
        return cls(
            grid=grid,
            decision=decision.reshape(*grid[0].shape, *decision.shape[1:]),
            interval=interval,
            people=np.array([axis.people for axis in axes.values()]),
            treat=treat,
            names=[schema.names[at] for at in positions],
            arms=arms,
            ticks=[axis.ticks for axis in axes.values()],
            caption=" ".join(filter(None, notes)),
            exploratory=exploratory,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        ax = self._prepare(ax, height=5.6 if len(self.names) == 2 else 4.4)
        scores = self.decision[..., None] if len(self.arms) == 2 else self.decision[..., 1:]
        region = choose_arms(scores.reshape(-1, scores.shape[-1]).T).reshape(scores.shape[:-1])
        doubt, band = None, "Band: best arm unsettled"
        if self.interval is not None:
            doubt = np.minimum(-self.interval[..., 0], self.interval[..., 1])
            if np.isinf(doubt).any():
                doubt, band = np.ones_like(doubt), "Weak rule: unsettled everywhere"
        (self._draw_plane if len(self.names) == 2 else self._draw_line)(ax, region, doubt)
        if doubt is not None and doubt.max() > 0:
            ax.fill([], [], color=_BAND, label=band)
        for axis, name, ticks in zip((ax.xaxis, ax.yaxis), self.names, self.ticks, strict=False):
            axis.set_label_text(name, **LITERAL)
            if ticks is not None:
                axis.set_ticks(range(len(ticks)), ticks, **LITERAL)
        below = {"xy": (0.5, 0), "xytext": (0, -6), "textcoords": "offset points"}
        look = {"ha": "center", "va": "top", "fontsize": "small", **LITERAL}
        ax.annotate(wrapped(self.caption, 100), xycoords=ax.xaxis.label, **below, **look)
        add_legend(ax)
        return self

    def _label(self, arm: int) -> str:
        return f"{'Exploratory rule gives' if self.exploratory else 'Recommend'} {self.arms[arm]}"

    def _draw_plane(self, ax: Any, region: Indices, doubt: Floats | None) -> None:
        rng = np.random.default_rng(0)
        drawn = rng.permutation(len(self.treat)) < _MAX_PEOPLE
        is_discrete = np.array([ticks is not None for ticks in self.ticks])
        people = self.people + is_discrete[:, None] * rng.uniform(-0.3, 0.3, self.people.shape)
        for arm in range(len(self.arms)):
            rows = self.treat == arm
            look = {"color": colour(arm), "marker": _MARKERS[arm % len(_MARKERS)], "linewidth": 0}
            label = self._label(arm) if rows.any() else None
            ax.scatter(*people[:, rows & drawn], s=14, alpha=0.7, label=label, **look)
        if len(present := np.unique(region).tolist()) > 1:
            style = "dashed" if self.exploratory else "solid"
            for arm in present[1:] if len(self.arms) == 2 else present:
                lead = self.decision
                if len(self.arms) > 2:
                    lead = lead[..., arm] - np.delete(lead, arm, axis=-1).max(axis=-1)
                    shade = {"colors": [colour(arm)], "alpha": 0.12, "zorder": 0.5}
                    ax.contourf(*self.grid, lead, levels=[0, 2 * lead.max() + 1e-300], **shade)
                ax.contour(*self.grid, lead, levels=[0], colors="black", linestyles=style)
            ax.plot([], [], color="black", linestyle=style, label="Boundary")
        if doubt is not None and doubt.max() > 0:
            ax.contourf(*self.grid, doubt, levels=[0, 2 * doubt.max()], colors=[_BAND], zorder=0)

    def _draw_line(self, ax: Any, region: Indices, doubt: Floats | None) -> None:
        grid, people, ticks = self.grid[0], self.people[0], self.ticks[0]
        edges = (
            np.linspace(grid[0], grid[-1], 41) if ticks is None else np.arange(len(ticks) + 1) - 0.5
        )
        arms = np.unique(self.treat).astype(int).tolist()
        ax.hist(
            [people[(self.treat == arm) & ~np.isnan(people)] for arm in arms],
            edges,
            stacked=True,
            rwidth=0.9,
            color=[colour(arm) for arm in arms],
            label=[self._label(arm) for arm in arms],
        )
        for at in np.flatnonzero(np.diff(region)) if ticks is None else ():
            lead = self.decision[at : at + 2]
            if len(self.arms) > 2:
                lead = lead[:, region[at + 1]] - lead[:, region[at]]
            cut = grid[at] + (grid[at + 1] - grid[at]) * lead[0] / (lead[0] - lead[1])
            style = "dashed" if self.exploratory else "solid"
            ax.axvline(cut, color="black", linestyle=style, label=f"Cut-off at {number(cut)}")
        if doubt is not None:
            across = {"transform": ax.get_xaxis_transform(), "color": _BAND, "zorder": 0}
            ax.fill_between(grid, 0, 1, where=doubt > 0, linewidth=0, **across)
        ax.set_ylabel("People")


def _columns_used(estimator: Any, covariates: Covariates) -> list[int]:
    found, schema = find_rule(estimator), covariates.schema
    if found and not found.transformers and (record := found.core.record_).own is not None:
        return list(record.schema.find(record.own, schema, "the rule"))
    return list(range(schema.n_features))


def _band(bootstrap: BootstrapOTR, points: Any) -> Floats:
    """Return limits that hold zero where the best arm is unsettled."""
    if len(bootstrap.classes_) == 2:
        return bootstrap.decision_interval(points)
    unsettled = bootstrap.plausible_arms(points).sum(axis=1) > 1
    size = 1.0 if bootstrap.record_.has_decisions else np.inf
    return size * np.column_stack([np.where(unsettled, -1.0, 1.0), np.ones(len(unsettled))])
