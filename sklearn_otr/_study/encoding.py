"""Numbers from columns of any type, for adjustments whose coefficients nobody reads."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._numerics.arrays import Floats, Labels
from .covariates import read_covariates
from .study import Sample
from .vectors import unusable, with_plain_dtype

_MAX_LEVELS = 50

Rows = TypeVar("Rows", bound=Sample)


def encoded(sample: Rows) -> tuple[Rows, list[str]]:
    """Return the sample with a numeric X, and the columns with too many labels to encode."""
    covariates = sample.covariates
    if covariates.are_numbers():
        return sample, []
    blocks = [_encode(column) for column in covariates.columns()]
    left_out = [
        name for name, block in zip(covariates.schema.names, blocks, strict=True) if not len(block)
    ]
    numbers = np.vstack([*blocks, np.zeros(len(sample))]).T
    return replace(sample, covariates=read_covariates(numbers)), left_out


def _encode(column: Labels) -> Floats:
    missing = unusable(column)
    present = with_plain_dtype(column[~missing])
    if present.dtype.kind in "biufMm":
        values = np.zeros(len(column))
        values[~missing] = present.astype(float)
        values[missing] = values[~missing].mean() if len(present) else 0.0
        return np.array([values, missing] if missing.any() else [values])
    levels, codes = np.unique(column.astype(str), return_inverse=True)
    count = len(levels) if len(levels) <= _MAX_LEVELS else 0
    return (np.arange(count)[:, None] == codes).astype(float)
