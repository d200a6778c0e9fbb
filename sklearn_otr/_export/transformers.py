"""Follow the raw columns through a Pipeline's transformers."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectorMixin
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import (
    FunctionTransformer,
    MaxAbsScaler,
    MinMaxScaler,
    OneHotEncoder,
    RobustScaler,
    StandardScaler,
)

from .._study.vectors import is_unusable
from .._wrappers.layers import flattened
from .features import UNDEFINED, Feature

Features = list[Feature]


class _Refused(ValueError):
    """A step is already named."""


def fold(steps: Sequence[Any], features: Features) -> Features:
    """Return the columns that come out of the last step."""
    for step in flattened(steps):
        try:
            # A subclass may do anything, so only these very types are known.
            features = _FOLDERS.get(type(step), _other)(step, features)
        except _Refused:
            raise
        except ValueError as error:
            raise _Refused(
                f"{type(step).__name__} cannot be exported: {error}. export_rule folds in scalers, "
                "SimpleImputer, OneHotEncoder, column selection and ColumnTransformer. Compute any "
                "other column before the fit, and likewise wherever the rule is used."
            ) from error
    return features


def _other(step: Any, features: Features) -> Features:
    if type(step) is FunctionTransformer and step.func is None:
        return features
    if isinstance(step, SelectorMixin) and type(step).transform is SelectorMixin.transform:
        return [features[at] for at in step.get_support(indices=True)]
    raise ValueError("it is not a step whose formula is known")


def _scale(step: Any, features: Features) -> Features:
    if getattr(step, "clip", False):
        raise ValueError("with clip=True it is not linear")
    if type(step) is MinMaxScaler:
        factors, shifts = step.scale_, step.min_
    else:
        centre = step.mean_ if getattr(step, "with_mean", False) else getattr(step, "center_", None)
        factors = np.ones(len(features)) / (1.0 if step.scale_ is None else step.scale_)
        shifts = -factors * (0.0 if centre is None else centre)
    return list(map(Feature.scaled, features, factors.tolist(), shifts.tolist()))


def _impute(step: SimpleImputer, features: Features) -> Features:
    code, fills = step.missing_values, step.statistics_.tolist()
    # It drops a column that was empty in the fit.
    kept = [
        at for at, fill in enumerate(fills) if step.keep_empty_features or not is_unusable(fill)
    ]
    marked = step.indicator_.features_ if step.add_indicator else ()
    return [features[at].filled(code, fills[at]) for at in kept] + [
        features[at].marking(code, isinstance(fills[at], str)) for at in marked
    ]


def _encode(step: OneHotEncoder, features: Features) -> Features:
    return [each for at, feature in enumerate(features) for each in _indicators(step, at, feature)]


def _indicators(step: OneHotEncoder, at: int, feature: Feature) -> Iterator[Feature]:
    known = step.categories_[at].tolist()
    if sum(map(is_unusable, known)) > 1:
        raise ValueError("it tells None from NaN, which are both NULL in a database")
    rare = getattr(step, "infrequent_categories_", [None] * (at + 1))[at]
    rare = [] if rare is None else rare.tolist()
    is_rare = [
        each in rare or (is_unusable(each) and any(map(is_unusable, rare))) for each in known
    ]
    outputs = [[code] for code, flag in enumerate(is_rare) if not flag]
    outputs += [np.flatnonzero(is_rare).tolist()] * bool(rare)
    dropped = None if step.drop_idx_ is None else step.drop_idx_[at]
    for codes in outputs:
        unseen = float(is_rare[codes[0]] and step.handle_unknown == "infrequent_if_exist")
        if step.handle_unknown == "error" or (step.handle_unknown == "warn" and rare):
            unseen = UNDEFINED
        if dropped not in codes:
            yield feature.indicator([known[code] for code in codes], known, unseen)


def _by_column(step: ColumnTransformer, features: Features) -> Features:
    names, joined = list(getattr(step, "feature_names_in_", ())), []
    for name, inner, columns in step.transformers_:
        if isinstance(inner, str) and inner == "drop":
            continue
        if chosen := [features[at] for at in _positions(columns, names, len(features))]:
            weight = (step.transformer_weights or {}).get(name, 1)
            joined += [
                each if weight == 1 else each.scaled(weight, 0) for each in fold([inner], chosen)
            ]
    return joined


def _positions(columns: Any, names: list[str], count: int) -> list[int]:
    if isinstance(columns, slice):
        start, stop = columns.start, columns.stop
        start = names.index(start) if isinstance(start, str) else start
        stop = names.index(stop) + 1 if isinstance(stop, str) else stop
        return list(range(count))[start : stop : columns.step]
    listed = np.atleast_1d(columns).tolist()
    if listed and isinstance(listed[0], bool):
        return np.flatnonzero(listed).tolist()
    return [names.index(each) if isinstance(each, str) else each for each in listed]


_FOLDERS: dict[type, Callable[[Any, Features], Features]] = {
    **dict.fromkeys((StandardScaler, MinMaxScaler, MaxAbsScaler, RobustScaler), _scale),
    SimpleImputer: _impute,
    OneHotEncoder: _encode,
    ColumnTransformer: _by_column,
}
