"""What the readers of a rule's JSON require of it."""

import math
from collections.abc import Sequence
from typing import Any

from .._study.schema import preview


class Damaged(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(
            f"This is not a valid sklearn_otr rule: {cause}. Pass the whole text that to_json() "
            "gave, read as UTF-8, or export the rule again."
        )


def is_number(item: Any) -> bool:
    return (type(item) is int and abs(item) < 1e308) or (
        type(item) is float and math.isfinite(item)
    )


def is_texts(items: Any) -> bool:
    return isinstance(items, list) and all(isinstance(item, str) for item in items)


def require(holds: object, cause: str) -> None:
    if not holds:
        raise Damaged(cause)


def fields_of(item: Any, keys: Sequence[str], where: str) -> list[Any]:
    require(isinstance(item, dict), f"{where} is not an object")
    wrong = set(item) ^ set(keys)
    require(not wrong, f"{where} lacks or adds the keys {preview(sorted(wrong))}")
    return [item[key] for key in keys]
