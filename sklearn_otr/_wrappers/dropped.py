"""Find the columns that transformers hide from the estimator behind them."""

import numpy as np

from .._numerics.arrays import Indices, Labels
from .._study.covariates import Covariates
from .._study.schema import preview
from .layers import Layers

_BASES, _VALUES = 3, 4


def hidden_columns(layers: Layers, covariates: Covariates) -> str | None:
    """Say what the transformers lose, if anything.

    Each column of a few rows is set to several of its own values. That works for any
    transformer, whether or not it can name its outputs.
    """
    examples = np.array([_rows_that_differ(column) for column in covariates.columns()])
    count = len(examples)
    bases = np.linspace(0, len(covariates) - 1, _BASES).astype(np.intp)
    source = np.empty((count, _BASES, _VALUES, count), np.intp)
    source[...] = bases[:, None, None]
    for at, rows in enumerate(examples):
        source[at, :, :, at] = rows
    output = layers.transform(covariates.recombine(source.reshape(-1, count)))
    moved = np.zeros(count, bool)
    for column in output.columns():
        values = _comparable(column).reshape(count, _BASES, _VALUES)
        moved |= (values != values[..., :1]).any(axis=(1, 2))
    varies = np.ptp(examples, axis=1) > 0
    names = covariates.schema.names
    if dropped := [names[at] for at in np.flatnonzero(varies & ~moved)]:
        return f"drops the columns {preview(dropped)}"
    if output.schema.n_features < varies.sum():
        merged = [names[at] for at in np.flatnonzero(varies)]
        return f"reduces the columns {preview(merged)} to {output.schema.n_features}"
    return None


def _rows_that_differ(column: Labels) -> Indices:
    _, first = np.unique(_comparable(column), return_index=True)
    return first[np.linspace(0, len(first) - 1, _VALUES).round().astype(np.intp)]


def _comparable(column: Labels) -> Labels:
    return np.nan_to_num(column, nan=np.inf) if column.dtype.kind in "biuf" else column.astype(str)
