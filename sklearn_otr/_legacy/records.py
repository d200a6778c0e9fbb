"""Read and make records in the shapes of earlier formats, which their classes no longer have."""

from collections.abc import Mapping
from typing import Any, TypeVar

Record = TypeVar("Record")


def with_fields(kind: type[Record], **fields: Any) -> Record:
    """Make a record as unpickling would, without its present constructor."""
    record = object.__new__(kind)
    vars(record).update(fields)
    return record


def rename_fields(record: Any, names: Mapping[str, str]) -> None:
    """Rename fields, from old to new. Objects can be shared, so doing it twice is harmless."""
    state = vars(record)
    for old in names.keys() & state.keys():
        state[names[old]] = state.pop(old)
