"""Read the covariates, and check that new ones match those of the fit."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from .._numerics.arrays import Floats, Indices, Labels
from .vectors import as_array, count_unusable, with_plain_dtype


@dataclass(frozen=True)
class Schema:
    """The columns of X."""

    n_features: int
    labels: tuple[Hashable, ...] | None  # None unless X was a data frame

    @property
    def names(self) -> tuple[str, ...]:
        """Names to show to the user."""
        if self.labels is None:
            return tuple(f"x{position}" for position in range(self.n_features))
        return tuple(map(str, self.labels))

    @property
    def has_text_labels(self) -> bool:
        return self.labels is not None and all(isinstance(label, str) for label in self.labels)

    def check(self, new: "Schema", owner: str) -> None:
        """Refuse columns that are not those of the fit."""
        if self.labels is not None and new.labels is not None and self.labels != new.labels:
            missing = [label for label in self.labels if label not in new.labels]
            unseen = [label for label in new.labels if label not in self.labels]
            cause = "they are in another order"
            if missing or unseen:
                cause = f"missing {preview(missing)}, unexpected {preview(unseen)}"
            raise ValueError(
                f"The columns of X do not match the feature names seen in fit: {cause}. "
                f"Select them in the fitted order: X[{preview(self.labels)}]."
            )
        if new.n_features != self.n_features:
            raise ValueError(
                f"X has {new.n_features} features, but {owner} is expecting {self.n_features} "
                "features as input. Pass the columns that were used in fit."
            )
        if self.has_text_labels and new.labels is None:
            warnings.warn(
                f"X does not have valid feature names, but {owner} was fitted with feature "
                "names, so the order of its columns cannot be checked. Pass a data frame.",
                stacklevel=4,
            )


def preview(items: Sequence[Any], limit: int = 12) -> str:
    """Show the start of a list, quoted so that stray spaces can be seen."""
    shown = [repr(item) for item in items[:limit]] + ["..."] * (len(items) > limit)
    return f"[{', '.join(shown)}]"


def column_position(argument: str, column: object, schema: Schema) -> int:
    """Find a column from its name or its position."""
    if isinstance(column, str) and schema.labels is not None and column in schema.labels:
        return schema.labels.index(column)
    count = schema.n_features
    if (
        isinstance(column, int | np.integer)
        and not isinstance(column, bool)
        and -count <= column < count
    ):
        return int(column) % count
    names = "give X column names (in a Pipeline, with set_output(transform='pandas'))"
    if schema.labels is not None:
        names = f"a name from {preview(schema.labels)}"
    raise ValueError(
        f"{argument} asks for {column!r}, which is not a column of X. Pass a position from 0 to "
        f"{schema.n_features - 1}, or {names}."
    )


def schema_of(table: Any) -> Schema:
    return Schema(table.shape[1], _column_labels(table))


def _column_labels(X: Any) -> tuple[Hashable, ...] | None:
    # pandas goes its own way here because narwhals refuses repeated column names.
    if hasattr(X, "iloc"):
        return tuple(X.columns) if X.ndim == 2 else None
    if isinstance(X, np.ndarray) or not nw.dependencies.is_into_dataframe(X):
        return None
    return tuple(nw.from_native(X, eager_only=True).columns)


def as_table(X: Any) -> Any:
    """Return a data frame as it is and anything else as a two-dimensional array."""
    table = X
    if _column_labels(X) is None:
        table = X.toarray() if sparse.issparse(X) else as_array(X)
    if len(table.shape) != 2:
        raise ValueError(
            f"X must be two-dimensional, with a row per person and a column per covariate, but "
            f"it has shape {table.shape}. Reshape your data: data[['name']] or "
            "X.reshape(-1, 1) for one covariate, X.reshape(1, -1) for one person."
        )
    if 0 in table.shape:
        raise ValueError(
            f"X has {table.shape[0]} sample(s) and {table.shape[1]} feature(s) "
            f"(shape={table.shape}) while a minimum of 1 is required. Check how X was selected."
        )
    return table


def take_rows(table: Any, rows: Indices) -> Any:
    if hasattr(table, "iloc"):
        return table.iloc[rows]
    if isinstance(table, np.ndarray):
        return table[rows]
    return nw.from_native(table, eager_only=True)[rows].to_native()


def split_columns(table: Any) -> list[Labels]:
    if hasattr(table, "iloc"):
        return [np.asarray(column) for _, column in table.items()]
    if isinstance(table, np.ndarray):
        return list(table.T)
    return [column.to_numpy() for column in nw.from_native(table, eager_only=True).iter_columns()]


def read_covariates(X: Any) -> tuple[Floats, Schema]:
    """Return X as finite floats, without a copy where it is that already."""
    table = as_table(X)
    schema = schema_of(table)
    if schema.labels is None and table.dtype.kind in "biuf" and np.isfinite(table).all():
        return table.astype(float, copy=False), schema

    labels = schema.labels or range(schema.n_features)
    columns = split_columns(table)
    counts = [count_unusable(column) for column in columns]
    if any(counts):
        where = [label for label, count in zip(labels, counts, strict=True) if count]
        raise ValueError(
            f"X has {sum(counts)} missing (NaN) or infinite value{'s' * (sum(counts) > 1)}, in "
            f"columns {preview(where)}. Drop those rows from every argument, or put a "
            "SimpleImputer before the rule in a Pipeline."
        )
    columns = [with_plain_dtype(column) for column in columns]
    if any(column.dtype.kind == "c" for column in columns):
        raise ValueError("Complex data not supported in X. Pass real numbers.")
    text = [label for label, c in zip(labels, columns, strict=True) if c.dtype.kind not in "biuf"]
    if text:
        raise ValueError(
            f"X has text or other non-numeric values in columns {preview(text)}. Encode them "
            "first: put a ColumnTransformer with a OneHotEncoder before the rule in a Pipeline."
        )
    return np.column_stack(columns).astype(float, copy=False), schema
