"""Read one column of any frame as numbers or as labels, and refuse what would be misread."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from .._numerics.arrays import Indices, Labels
from .schema import preview
from .vectors import as_array, is_gap

MAX_LEVELS = 200
_PLAIN_NUMBER = r"[-+]?\d[\d.,]*(e[-+]?\d+)?|[-+]?[.,]\d+"
_NUMBER = re.compile(rf"[<>=≤≥~$€£]*\s*({_PLAIN_NUMBER})\s*[%+$€£]?", re.IGNORECASE)
_DATE = re.compile(
    r"(\d{4}[-/]\d\d?([-/]\d\d?)?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ]?[a-z]{3}[- ]?\d{2,4})"
    r"([ T]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_AS_CATEGORY = "If they are labels, give the column a category type."


class ColumnError(ValueError):
    """A column of X cannot be read as whoever needs it must read it."""


@dataclass(frozen=True)
class Column:
    """Numbers with NaN for gaps or, if there are ``labels``, positions in them with -1 for gaps."""

    key: Hashable
    values: Labels
    labels: list[Any] | None = None
    blanks: tuple[str, ...] = ()  # the blank texts that were read as gaps
    is_declared: bool = False  # whether its type says that it is a category

    @classmethod
    def read(cls, key: Hashable, native: Any) -> "Column":
        """``native`` is an array, or a column of pandas, polars or Arrow."""
        declared, ordered = _category_type(native)
        if hasattr(native, "factorize") and native.dtype.kind in "OU":
            try:
                codes, found = native.factorize()
            except TypeError:
                return cls.read(key, np.asarray(native))
            return cls._of_labels(key, codes, list(found), declared, ordered)
        array = as_array(native)
        if array.dtype.kind == "c":
            raise ValueError("Complex data not supported in X. Pass real numbers.")
        if array.dtype.kind in "Mm":
            return cls._of_labels(
                key, np.zeros(len(array), np.intp), [np.sort(array)[0]], False, False
            )
        if array.dtype.kind in "biuf" and (ordered or not declared):
            return cls(key, array.astype(float, copy=False))
        items = array.astype(str).tolist() if array.dtype.kind == "S" else array.tolist()
        try:
            position = {item: at for at, item in enumerate(dict.fromkeys(items))}
        except TypeError as error:
            raise ColumnError(
                f"The column {key!r} holds lists or other objects, such as {items[0]!r}. Make "
                "each value a number or text, or drop it from X."
            ) from error
        codes = np.fromiter(map(position.__getitem__, items), np.intp, len(items))
        return cls._of_labels(key, codes, list(position), declared, ordered)

    @classmethod
    def _of_labels(
        cls, key: Hashable, codes: Indices, found: list[Any], declared: bool, ordered: bool
    ) -> "Column":
        blanks = tuple(each for each in found if isinstance(each, str) and not each.strip())
        kept = [at for at, each in enumerate(found) if not (is_gap(each) or each in blanks)]
        labels = [found[at] for at in kept]
        position = np.full(len(found) + 1, -1)
        position[kept] = np.arange(len(kept))
        is_number = [
            isinstance(each, Real | np.bool_ | Decimal) and not isinstance(each, np.timedelta64)
            for each in labels
        ]
        if all(is_number) and (ordered or not declared):
            return cls(key, np.array([*labels, np.nan], float)[position[codes]])
        if odd := [
            each
            for each, ok in zip(labels, is_number, strict=True)
            if not (ok or isinstance(each, str))
        ]:
            raise ColumnError(
                f"The column {key!r} holds dates, durations or other non-numeric objects, such as "
                f"{preview(list(map(str, odd)), 3)}. Convert them to numbers, such as days since a "
                "fixed date, or drop it from X."
            )
        plain = [each.item() if isinstance(each, np.generic) else each for each in labels]
        return cls(key, position[codes], plain, blanks, declared)

    def check_labels(self) -> None:
        """Refuse text that is not a set of categories."""
        assert self.labels is not None
        where, labels = f"The column {self.key!r}", self.labels
        counts = np.bincount(self.values + 1, minlength=len(labels) + 1)[1:]
        texts, shares = (
            [str(each).strip() for each in labels[:1000]],
            counts[:1000] / counts[:1000].sum(),
        )
        is_mixed = len({isinstance(each, str) for each in labels}) > 1
        if not self.is_declared and shares @ [bool(_DATE.fullmatch(each)) for each in texts] > 0.5:
            raise ColumnError(
                f"{where} holds dates as text, such as {preview(labels, 3)}. Convert them to "
                f"numbers, such as days since a fixed date, or drop it from X. {_AS_CATEGORY}"
            )
        is_plain = [bool(re.fullmatch(_PLAIN_NUMBER, each)) for each in texts]
        is_number = [bool(_NUMBER.fullmatch(each)) for each in texts]
        # Bands such as "<30" and ">50" are labels, but a few words among many numbers are not.
        is_bands = not any(is_plain) and len(labels) <= 3
        if is_mixed or (
            not (self.is_declared or is_bands) and max(shares @ is_number, np.mean(is_number)) > 0.5
        ):
            odd = [each for each in labels if not re.fullmatch(r"-?\d+\.?\d*", str(each))]
            raise ColumnError(
                f"{where} holds numbers stored as text, or mixed with it, such as "
                f"{preview(list(dict.fromkeys(odd[:3] + labels[:3])))}. Convert it to numbers, "
                f"with NaN for a gap. {_AS_CATEGORY}"
            )
        if len(labels) > MAX_LEVELS or len(labels) > max(counts.sum() / 2, 10):
            raise ColumnError(
                f"{where} has {len(labels):,} different values in {counts.sum():,} rows, such as "
                f"{preview(labels, 3)}, like an identifier or free text. A category may have at "
                f"most {MAX_LEVELS} levels, and no more than half as many as rows. Drop it from X, "
                "or merge its levels."
            )
        self.check_spellings(labels)

    def check_spellings(self, known: Sequence[Any]) -> None:
        seen = {spelling(each): each for each in known}
        for label in self.labels or ():
            if (other := seen.get(spelling(label), label)) != label:
                raise ColumnError(
                    f"In the column {self.key!r}, the levels {label!r} and {other!r} differ only "
                    "in case or spaces. Spell each level one way, with .str.strip().str.lower() "
                    "for example."
                )


def spelling(label: Any) -> Any:
    return "".join(label.casefold().split()) if isinstance(label, str) else label


def is_category(native: Any) -> bool:
    declared, ordered = _category_type(native)
    return declared and not ordered


def _category_type(native: Any) -> tuple[bool, bool]:
    """Tell whether a column's type is a category, and whether it is ordered."""
    kind = getattr(native, "type", None) if hasattr(native, "chunks") else native.dtype
    kind = getattr(kind, "pyarrow_dtype", kind)
    is_category = hasattr(kind, "ordered") or type(kind).__name__ in ("Categorical", "Enum")
    return is_category, getattr(kind, "ordered", False) is True
