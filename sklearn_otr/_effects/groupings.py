"""Who is in which subgroup."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._numerics.arrays import Bools, Floats
from .._numerics.folds import assign_folds
from .._rewards.missing import fit_logistic
from .._rewards.rewards import Rewards
from .._rewards.ridge import fit_ridge
from .._rules.linear.anchor import is_continuous
from .._study.binning import quantile_cuts, round_threshold, shown_exactly
from .._study.columns import MAX_LEVELS, Column, has_own_type
from .._study.covariates import read_covariates
from .._study.schema import is_list
from .._study.study import Study
from .._study.vectors import as_array
from .endpoints import has_risks

PREDICTED = "predicted outcome"
_QUARTERS = ("lowest quarter", "second quarter", "third quarter", "highest quarter")
_FOLDS = 5

Levels = dict[Hashable, Bools]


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
            if column.labels is not None and len(np.unique(column.values)) > MAX_LEVELS:
                raise _too_many(name, len(np.unique(column.values)))
            is_coded = column.labels is None and not np.nansum(column.values % 1)
            if len(levels := _levels(column, weight, is_coded)) > MAX_LEVELS:
                raise _too_many(name, len(levels))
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


def _too_many(name: Hashable, count: int) -> ValueError:
    return ValueError(f"by[{name!r}] has {count:,} labels. Merge them to at most {MAX_LEVELS}.")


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
        if has_risks(rewards):
            predicted = fit_logistic(numeric, rewards.observed.outcome, weight, 1e-4)(numeric)[rows]
        else:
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
