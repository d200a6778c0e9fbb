"""Weights that make a study's rows stand for other people (Hainmueller 2012)."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from .._numerics.arrays import Floats
from .._numerics.sampling import kish_size
from .._warnings import issue
from ..exceptions import PositivityWarning
from .columns import Column
from .covariates import read_covariates
from .parameters import check_number
from .schema import Schema, preview

# The shares of a population that may lie where the study has nobody: without a word, and at all.
_NOTED, _REFUSED = 0.1, 0.5
_UNSEEN = 0.01


def population_weights(X: Any, population: Any) -> Floats:
    """Return a ``sample_weight`` that makes the rows of ``X`` stand for other people.

    These are the weights nearest to equal, in entropy, that match the population's means and
    shares. They carry a rule's value over only if every column that changes the effect, and
    differs between the two, is matched. Gaps are left out of a column's mean.

    Parameters
    ----------
    X : array-like or data frame of shape (n, n_features)
        The study.
    population : data frame or dict
        The other people, with some of the columns of ``X``; or, by column, its mean or a dict of
        its levels' shares.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sklearn_otr import population_weights
    >>> X = pd.DataFrame({"age": np.arange(40, 80), "sex": ["f", "m"] * 20})
    >>> weight = population_weights(X, {"age": 65, "sex": {"f": 0.7, "m": 0.3}})
    >>> round(float(np.average(X.age, weights=weight)), 6)
    65.0
    """
    study, warnings = read_covariates(X), list[Warning]()
    natives, keys, terms = study.natives(), [], []
    is_kept = np.ones(len(study), bool)
    pairs = [
        (Column.read(key, natives[study.schema.position("population", key)]), given)
        for key, given in _columns(population, study.schema, warnings)
    ]
    for column, given in pairs:
        for term, is_needed in _deviations(column, given, warnings):
            if is_needed:
                keys.append(column.key)
                terms.append(term)
            else:
                is_kept &= term <= 0
    weight = np.zeros(len(study))
    weight[is_kept] = _balanced(np.reshape(terms, (len(keys), len(study)))[:, is_kept], keys)
    if (size := kish_size(weight)) < max(len(study) / 10, min(50, len(study) / 2)):
        gaps = (
            np.abs(np.mean(terms, axis=1)) / np.maximum(np.std(terms, axis=1), 1e-300)
            if terms
            else []
        )
        cause = f" The two differ most in {keys[int(np.argmax(gaps))]!r}." if terms else ""
        warnings.append(
            PositivityWarning(
                f"Few rows carry the weight: the {len(study):,} count as {size:.0f}, so results "
                f"for this population will be imprecise.{cause} Match fewer columns, or narrow the "
                "population to people like those of the study."
            )
        )
    elif unlike := [own.key for own, given in pairs if _spreads_differ(own, weight, given)]:
        warnings.append(
            UserWarning(
                f"The weights match the population's means, but not its spread in "
                f"{preview(unlike)}, so a value may not carry over. Add the square of each as a "
                "column of both tables, or cut it into bands."
            )
        )
    issue(warnings)
    return weight * len(study)


def _spreads_differ(own: Column, weight: Floats, given: Any) -> bool:
    """Whether one variance is over twice the other (Rubin 2001), and beyond chance."""
    if not isinstance(given, Column) or own.labels is not None or given.labels is not None:
        return False
    mean, variances, errors = np.nanmean(given.values), [], []
    for values, weights in ((own.values, weight), (given.values, np.ones(len(given.values)))):
        seen = ~np.isnan(values)
        squares, shares = (values[seen] - mean) ** 2, weights[seen] / (weights[seen].sum() or 1.0)
        variances.append(shares @ squares)
        errors.append(np.linalg.norm(shares * (squares - variances[-1])))
    low, high = sorted(variances)
    return bool(high > 2 * low and high - low > 3 * np.linalg.norm(errors) + 1e-12 * mean**2)


def _columns(
    population: Any, schema: Schema, warnings: list[Warning]
) -> list[tuple[Hashable, Any]]:
    if hasattr(population, "to_dict") and np.ndim(population) == 1:
        population = population.to_dict()  # such as the means of a frame
    if isinstance(population, Mapping):
        found = [
            (key, Column.read(key, own) if np.ndim(own) else own) for key, own in population.items()
        ]
    else:
        others = read_covariates(population)
        if others.schema.labels is None or schema.labels is None:
            schema.check(others.schema, "population_weights")
        pairs = zip(
            others.schema.keys if schema.labels else schema.keys, others.natives(), strict=True
        )
        is_named = schema.labels is not None and others.schema.labels is not None
        found = [
            (key, Column.read(key, own)) for key, own in pairs if not is_named or key in schema.keys
        ]
        if is_named:
            warnings += _misspelt(schema.names, others.schema.names)
    if not found:
        raise ValueError(f"population has none of the columns of X, {preview(schema.names)}.")
    return found


def _misspelt(own: Sequence[str], others: Sequence[str]) -> Iterator[Warning]:
    def plain(name: str) -> str:
        return "".join(filter(str.isalnum, name.casefold()))

    unmatched = {plain(name): name for name in own if name not in others}
    for name in others:
        if name not in own and plain(name) in unmatched:
            yield UserWarning(
                f"The population's column {name!r} was left out, as X has none of that name. If it "
                f"is {unmatched[plain(name)]!r}, rename it."
            )


def _deviations(
    column: Column, given: Any, warnings: list[Warning]
) -> Iterator[tuple[Floats, bool]]:
    """Yield terms whose weighted means must be zero; if not needed, they mark rows to leave out."""
    key, values = column.key, column.values
    is_seen = ~np.isnan(values) if column.labels is None else values >= 0
    if isinstance(given, Column):
        given = _summarised(given, column, warnings)
    if not isinstance(given, Mapping):
        if column.labels is not None:
            raise ValueError(
                f"The column {key!r} holds categories in X, and population gives it numbers. Give "
                f"its levels' shares, such as {{{column.labels[0]!r}: 0.4, ...}}."
            )
        mean, seen = check_number(f"population[{key!r}]", given), values[is_seen]
        if not len(seen) or not seen.min() <= mean <= seen.max():
            span = f"runs from {seen.min():g} to {seen.max():g}" if len(seen) else "is empty"
            raise _outside([key], f"its mean is {mean:g}, and in the study it {span}")
        term = np.where(is_seen, values - mean, 0.0)
        is_inside = seen.min() < mean < seen.max()
        yield (term, True) if is_inside else (np.abs(term), False)
        return
    shares = {
        level: check_number(f"population[{key!r}][{level!r}]", share, at_least=0)
        for level, share in given.items()
    }
    labels = np.unique(values[is_seen]).tolist() if column.labels is None else column.labels
    members = {
        label: values == (label if column.labels is None else at) for at, label in enumerate(labels)
    }
    members = {label: rows for label, rows in members.items() if rows.any()}
    unseen = [level for level, share in shares.items() if share and level not in members]
    if (lost := sum(map(shares.pop, unseen))) > _UNSEEN:
        raise _outside([key], f"{lost:.0%} of it has {preview(unseen)}, which nobody in X has")
    if unseen:
        warnings.append(
            PositivityWarning(
                f"Nobody in X has {preview(unseen)} for {key!r}, so that {lost:.2%} of the "
                "population is left out."
            )
        )
    total = sum(shares.values()) + lost
    is_whole = total > 0.995 or members.keys() <= shares.keys()
    if total > 1.005 or (is_whole and total < 0.995):
        raise ValueError(f"The shares of population[{key!r}] add up to {total:g}. Make that 1.")
    for label, rows in members.items():
        if share := shares.get(label, 0.0) / (total - lost if is_whole else 1 - lost):
            yield rows - share * is_seen, True
        elif is_whole or label in shares:
            yield rows * 1.0, False


def _summarised(other: Column, own: Column, warnings: list[Warning]) -> float | dict[Any, float]:
    seen = other.values[~np.isnan(other.values) if other.labels is None else other.values >= 0]
    if not len(seen):
        raise ValueError(f"The column {other.key!r} of population is empty. Leave it out.")
    if other.labels is not None or own.labels is not None:
        codes, counts = np.unique(seen, return_counts=True)
        labels = [other.labels[at] if other.labels else at for at in codes.tolist()]
        return dict(zip(labels, (counts / len(seen)).tolist(), strict=True))
    low, high = np.fmin.reduce(own.values), np.fmax.reduce(own.values)
    beyond = float(np.mean((seen < low) | (seen > high)))
    where = f"{beyond:.0%} of it is beyond the study's range, {low:g} to {high:g}"
    if beyond > _REFUSED:
        raise _outside([own.key], where)
    if beyond > _NOTED:
        message = f"In the population's {own.key!r}, {where}. Weights cannot stand for those people"
        warnings.append(PositivityWarning(f"{message}: leave them out of the population."))
    return float(np.clip(seen.mean(), seen.min(), seen.max()))


def _balanced(terms: Floats, keys: list[Hashable]) -> Floats:
    """Minimise the dual, a log-sum-exp, by Newton's method."""
    if not terms.shape[1]:
        raise _outside(keys, "nobody in X is like it in all of them")
    sizes = np.sqrt((terms**2).mean(axis=1, keepdims=True))
    terms, tilt = terms / np.where(sizes > 0, sizes, 1.0), np.zeros(len(terms))
    for _ in range(200):
        weight: Floats = softmax(tilt @ terms)
        if np.abs(gaps := terms @ weight).max(initial=0.0) < 1e-10:
            return weight
        centred = terms - gaps[:, None]
        step, value = (
            np.linalg.lstsq((centred * weight) @ centred.T, gaps, 1e-12)[0],
            logsumexp(tilt @ terms),
        )
        if value < -1e-9:
            break  # the dual is at least the entropy of any weights that match
        while logsumexp((tilt - step) @ terms) > value + 1e-14:
            step /= 2
        tilt = tilt - step
    blame = np.abs(tilt) + np.abs(gaps) / np.abs(gaps).max() * np.abs(tilt).max()
    worst = [key for key, own in zip(keys, blame, strict=True) if own >= blame.max() / 4]
    raise _outside(worst, "no weights on the rows of X can match it")


def _outside(keys: list[Hashable], cause: str) -> ValueError:
    return ValueError(
        f"The population lies outside the study in {preview(list(dict.fromkeys(keys)))}: {cause}. "
        "Narrow the population to people like those of the study, or leave that column out."
    )
