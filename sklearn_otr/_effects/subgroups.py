"""Effects by subgroup, with tests of interaction."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._evaluation.rewards import decision_for
from .._numerics.arrays import Bools, Floats
from .._numerics.estimate import Estimate
from .._numerics.folds import assign_folds
from .._numerics.seeds import RandomState, as_seed
from .._rewards.estimators import IPW
from .._rewards.group_effect import effect_in_group
from .._rewards.rewards import Rewards
from .._rewards.ridge import fit_ridge
from .._rules.linear.anchor import is_continuous
from .._study.arms import arm_names
from .._study.binning import quantile_cuts, round_threshold, shown_exactly
from .._study.columns import MAX_LEVELS, Column, has_own_type
from .._study.covariates import read_covariates
from .._study.parameters import check_confidence_level
from .._study.schema import is_list
from .._study.study import Study, read_sample
from .._study.target import read_target
from .._study.vectors import as_array, check_same_index
from .._summary.layout import Paragraph, Summary, Table, pandas
from .._summary.numbers import in_brackets, p_in_words, with_interval
from .._versions import Versioned
from .._warnings import issue
from .modifiers import joint_p_value

PREDICTED = "predicted outcome"
_QUARTERS = ("lowest quarter", "second quarter", "third quarter", "highest quarter")
_FOLDS = 5

Levels = dict[Hashable, Bools]


@dataclass(frozen=True, repr=False)
class Subgroups(Versioned):
    """The result of :func:`subgroup_effects`. It prints as a table and renders as HTML.

    Attributes
    ----------
    counts : dict
        ``counts[name][level][arm]`` is a number of rows. Gaps are the level ``"missing"``.
    effects : dict
        ``effects[name][level][arm]`` is an :class:`Estimate` against the control, with no cost and
        no change of sign. With fewer than five people in either arm its limits are infinite.
    p_values, adjusted_p_values : dict
        By name: the test that the effects are the same at every level that has an interval, and
        the same after Holm's correction for all the names. NaN with fewer than two such levels.
    average : dict of Estimate
        By arm: its effect for everybody.
    arms : tuple of str
        The control, and then the other arms.
    measure : str
        What the effects are on.
    level : float
        The level of the intervals.
    """

    counts: dict[str, dict[Hashable, dict[Hashable, int]]]
    effects: dict[str, dict[Hashable, dict[Hashable, Estimate]]]
    p_values: dict[str, float]
    adjusted_p_values: dict[str, float]
    average: dict[Hashable, Estimate]
    arms: tuple[str, ...]
    measure: str
    level: float

    def to_frame(self) -> Any:
        """Return a pandas data frame with a row for each name, level and arm but the control."""
        records = [
            (
                name,
                level,
                arm,
                counts[arm],
                next(iter(counts.values())),
                *astuple(effect),
                self.p_values[name],
                self.adjusted_p_values[name],
            )
            for name, levels in self.counts.items()
            for level, counts in levels.items()
            for arm, effect in self.effects[name][level].items()
        ]
        columns = [
            "name",
            "level",
            "arm",
            "n_arm",
            "n_control",
            "estimate",
            "std_error",
            "low",
            "high",
        ]
        frame = pandas().DataFrame(records, columns=[*columns, "p_value", "adjusted_p_value"])
        return frame.set_index(columns[:3])

    def to_html(self) -> str:
        """Return an HTML fragment, in which names and labels are escaped."""
        return self._summary().to_html()

    _repr_html_ = to_html

    def __repr__(self) -> str:
        return repr(self._summary())

    def _summary(self) -> Summary:
        control, *others = self.arms
        rows = [
            [
                "Subgroup",
                " / ".join(self.arms),
                *(f"Effect of {arm}" for arm in others),
                "p",
                "Holm",
            ]
        ]
        for name, levels in self.counts.items():
            tests = (self.p_values[name], self.adjusted_p_values[name])
            rows.append([name, *[""] * len(self.arms), *map(p_in_table, tests)])
            for level, counts in levels.items():
                effects = map(effect_in_words, self.effects[name][level].values())
                rows.append([f"  {str(level).strip()}", counts_in_words(counts), *effects, "", ""])
        note = (
            f"Effects are on the {self.measure}, against {control}. {in_brackets(self.level)} p "
            "tests that an effect is the same at every level, and Holm corrects it for the number "
            "of tests."
        )
        return Summary("Effects by subgroup", [Table(rows), Paragraph(note)], [], {})


def effect_in_words(effect: Estimate) -> str:
    return with_interval(effect) if np.isfinite(effect.std_error) else "too few"


def counts_in_words(counts: Mapping[Hashable, int]) -> str:
    return " / ".join(f"{count:,}" for count in counts.values())


def p_in_table(p_value: float) -> str:
    return "" if np.isnan(p_value) else p_in_words(p_value).removeprefix("p ").removeprefix("= ")


def subgroup_effects(
    X: Any,
    A: ArrayLike,
    Y: ArrayLike | None = None,
    *,
    by: Sequence[str | int] | Mapping[str, Any] | None = None,
    propensity: Any = None,
    event: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    rewards: str | IPW = "aipw",
    control: Hashable = None,
    confidence_level: float = 0.95,
    random_state: RandomState = None,
) -> Subgroups:
    """Estimate each arm's effect in subgroups, and test whether it differs between them.

    Parameters
    ----------
    X, A, Y, propensity, event, sample_weight, groups
        The study, as for ``fit``. The rewards adjust for all of ``X``.
    by : list or dict, optional
        Columns of ``X``, or a dict from a name to each row's label. A column of more than ten
        numbers is cut at its quartiles. By default: every column, and the quarters of the outcome
        under the control, as a ridge regression on other people predicts it.
    rewards, control, random_state
        As for :class:`SmoothOTRClassifier`.
    confidence_level : float, default=0.95
        The level of the intervals.

    Examples
    --------
    >>> from sklearn_otr import datasets, subgroup_effects
    >>> study = datasets.make_paper_setting(1, 2000, random_state=0)
    >>> result = subgroup_effects(study.X, study.A, study.Y, by={"sign": study.X[:, 0] > -1})
    >>> result.effects["sign"][True][1].high < 0 < result.effects["sign"][False][1].low
    True
    """
    level, seed = check_confidence_level(confidence_level), as_seed(random_state)
    sample = read_sample(X, read_target(X, A, Y, propensity, event, sample_weight, groups), Y)
    if isinstance(by, Mapping):
        check_same_index({"X": X, "by": by})
    decision = decision_for(None, sample, rewards, control, True, 0.0, seed)
    issue(decision.warnings)
    return subgroups_of(decision.study, decision.rewards, by, level, seed)


def subgroups_of(study: Study, rewards: Rewards, by: Any, level: float, seed: int) -> Subgroups:
    labels, everybody = study.classes.tolist(), np.ones(len(study), bool)

    def effects_in(rows: Bools) -> dict[Hashable, Estimate]:
        return {
            labels[arm]: effect_in_group(rewards, rows * 1.0, arm, level)
            for arm in range(1, len(labels))
        }

    counts, effects, p_values = {}, {}, {}
    for name, levels in groupings(study, rewards, by, seed):
        while name in counts:
            name += "'"
        counts[name] = {
            key: dict(
                zip(labels, np.bincount(study.arm[rows], None, len(labels)).tolist(), strict=True)
            )
            for key, rows in levels.items()
        }
        effects[name] = {key: effects_in(rows) for key, rows in levels.items()}
        errors = {
            key: max(each.std_error for each in own.values()) for key, own in effects[name].items()
        }
        p_values[name] = _interaction(
            rewards, [levels[key] for key in levels if errors[key] < np.inf]
        )
    average, arms = effects_in(everybody), arm_names(study.classes)
    return Subgroups(
        counts, effects, p_values, _holm(p_values), average, arms, rewards.measure.name, level
    )


def groupings(study: Study, rewards: Rewards, by: Any, seed: int) -> Iterator[tuple[str, Levels]]:
    covariates, weight = study.covariates, study.sampling.weight
    if isinstance(by, Mapping):
        for name, labels in by.items():
            array = as_array(labels)
            if array.shape != study.kept.shape:
                raise ValueError(
                    f"by[{name!r}] has shape {array.shape}. Pass one label for each of the "
                    f"{len(study.kept)} rows."
                )
            column = Column.read(name, labels if has_own_type(labels) else array)
            column = replace(column, values=column.values[study.kept])
            is_coded = column.labels is None and not np.nansum(column.values % 1)
            if len(levels := _levels(column, weight, is_coded)) > MAX_LEVELS:
                raise ValueError(
                    f"by[{name!r}] has {len(levels):,} labels. Merge them to at most {MAX_LEVELS}."
                )
            yield str(name), levels
        return
    schema, natives = covariates.schema, covariates.natives()
    schema.positions("by", by)
    chosen = range(schema.n_features) if by is None else by if is_list(by) else [by]
    for at in (schema.position("by", each) for each in chosen):
        if by is None and covariates.encoded.faults[at]:
            continue  # only a user's own model could read it
        covariates.select([at]).numbers()
        yield schema.names[at], _levels(Column.read(schema.keys[at], natives[at]), weight)
    if by is None and (quarters := _predicted_quarters(study, rewards, seed)):
        yield PREDICTED, quarters


def _levels(column: Column, weight: Floats, is_coded: bool = False) -> Levels:
    values, levels = column.values, dict[Hashable, Bools]()
    gaps = np.isnan(values) if column.labels is None else values < 0
    if column.labels is not None:
        for at in column.in_order():
            levels[column.labels[at]] = values == at
    elif not is_continuous(values[~gaps]) or (is_coded and len(np.unique(values)) <= MAX_LEVELS):
        for value in np.unique(values[~gaps]).tolist():
            levels[int(value) if value.is_integer() else value] = values == value
    else:
        ends = quantile_cuts(values[~gaps], weight[~gaps], 4)
        cuts = [round_threshold(end, values[values > end].min().item()) for end in ends.tolist()]
        for low, high in pairwise([-np.inf, *cuts, np.inf]):
            words = [f"over {shown_exactly(low)}"] if low > -np.inf else []
            words += [f"up to {shown_exactly(high)}"] if high < np.inf else []
            levels[", ".join(words)] = (values > low) & (values <= high)
    levels["(missing)" if "missing" in levels else "missing"] = gaps
    return {key: rows for key, rows in levels.items() if rows.any()}


def _predicted_quarters(study: Study, rewards: Rewards, seed: int) -> Levels:
    """Rank each fold by a model of the others (Abadie, Chingos and West 2018).

    Leave-one-out predictions would not do: where X predicts little, they rank the controls by
    their own outcomes, in reverse.
    """
    sampling, quarter = study.sampling, np.zeros(len(study), np.intp)
    numeric = replace(study, covariates=read_covariates(study.covariates.encoded.terms))
    fold = assign_folds(study.arm, sampling, min(_FOLDS, sampling.n_units), seed)
    for rows in fold == np.unique(fold)[:, None]:
        weight = sampling.weight * rewards.observed.weight * study.arms[0] * ~rows
        if np.count_nonzero(weight) < 2:
            return {}
        predicted = fit_ridge(numeric, rewards.observed.outcome, weight)[1][rows]
        cuts = sampling.subset(rows).quantiles(predicted, np.arange(1, 4) / 4)
        # Those who tie go where their middle rank would.
        quarter[rows] = (
            sum(np.searchsorted(cuts, predicted, side) for side in ("left", "right")) // 2
        )
    groups: Levels = {
        name: quarter == at for at, name in enumerate(_QUARTERS) if (quarter == at).any()
    }
    return groups if len(groups) > 1 else {}


def _interaction(rewards: Rewards, levels: Sequence[Bools]) -> float:
    if len(levels) < 2:
        return float("nan")
    weight, members = rewards.variance.sampling.weight, np.array(levels, float)
    means = members / (members @ weight)[:, None]
    return joint_p_value(rewards, means[1:] - means[0], weight * members.sum(axis=0))


def _holm(p_values: Mapping[str, float]) -> dict[str, float]:
    tested = sorted(
        (name for name, p in p_values.items() if not np.isnan(p)), key=p_values.__getitem__
    )
    adjusted, largest = dict(p_values), 0.0
    for rank, name in enumerate(tested):
        adjusted[name] = largest = min(max(largest, (len(tested) - rank) * p_values[name]), 1.0)
    return adjusted
