"""The JSON form of a rule, which docs/export.md describes."""

import json
import math
import re
from collections.abc import Collection
from typing import Any

from .terms import Formula, Points, Term

_FORMAT, _VERSION = "sklearn_otr rule", 1
_KEYS = ("format", "version", "arms", "columns", "has_names", "intercept", "terms")
_TERM_KEYS = ("column", "type", "slope", "values", "other", "missing")
# Text never holds a raw line break in JSON, so this matches lists of numbers alone.
_NUMBERS = re.compile(r"\[\n[\s\d.,e+-]+\]")


class _Damaged(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(
            f"This is not a valid sklearn_otr rule: {cause}. Pass the whole text that to_json() "
            "gave, read as UTF-8, or export the rule again."
        )


def write_json(rule: Formula) -> str:
    terms = [
        (
            term.column,
            "text" if term.is_text else "number",
            term.slope,
            [{"value": value, "points": points} for value, points in term.values],
            term.other,
            term.missing,
        )
        for term in rule.terms
    ]
    listed = [dict(zip(_TERM_KEYS, term, strict=True)) for term in terms]
    fields = (_FORMAT, _VERSION, rule.arms, rule.columns, rule.has_names, rule.intercept, listed)
    text = json.dumps(dict(zip(_KEYS, fields, strict=True)), indent=2, ensure_ascii=False)
    return _NUMBERS.sub(lambda found: json.dumps(json.loads(found[0])), text) + "\n"


def read_json(text: str | bytes) -> Formula:
    if not isinstance(text, str | bytes):
        raise ValueError(
            f"from_json takes text, not a {type(text).__name__}. For a file, pass "
            "Path(name).read_bytes()."
        )
    try:
        whole = text.removeprefix("\ufeff") if isinstance(text, str) else text
        document = json.loads(whole, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise _Damaged(f"it cannot be read as JSON ({error})") from error
    _require(
        isinstance(document, dict) and document.get("format") == _FORMAT,
        f'"format" is not "{_FORMAT}"',
    )
    version = document.get("version")
    _require(type(version) is int and version > 0, '"version" is not a positive whole number')
    if version > _VERSION:
        raise ValueError(
            f"This rule was written by a later sklearn_otr (format version {version}; this release "
            f"reads up to {_VERSION}). Upgrade sklearn_otr to open it."
        )
    _, _, arms, columns, has_names, intercept, terms = _fields(document, _KEYS, "the rule")
    is_labels = isinstance(arms, list) and all(_is_number(arm) or type(arm) is bool for arm in arms)
    _require(
        (is_labels or _is_texts(arms)) and 1 < len(arms) == len(set(arms)),
        '"arms" is not a list of two or more different labels',
    )
    _require(
        _is_texts(columns) and len(set(columns)) == len(columns),
        '"columns" is not a list of different names',
    )
    _require(type(has_names) is bool, '"has_names" is not true or false')
    _require(isinstance(terms, list), '"terms" is not a list')
    read = tuple(_term(term, columns, len(arms) - 1) for term in terms)
    _require(len({term.column for term in read}) == len(read), "a column has two terms")
    return Formula(
        tuple(arms),
        tuple(columns),
        has_names,
        _points(intercept, len(arms) - 1, '"intercept"'),
        read,
    )


def _term(item: Any, columns: list[str], count: int) -> Term:
    column, kind, slope, values, other, missing = _fields(item, _TERM_KEYS, "a term")
    _require(column in columns, f'a term is for {column!r}, which is not in "columns"')
    where, is_text = f"the term for {column!r}", kind == "text"
    _require(kind == "number" or (is_text and slope is None), f'{where} has a wrong "type"')
    _require(isinstance(values, list), f'"values" of {where} is not a list')
    pairs = [_fields(each, ("value", "points"), f"a value of {where}") for each in values]
    listed = [value for value, _ in pairs]
    is_typed = _is_texts(listed) if is_text else all(map(_is_number, listed))
    _require(
        is_typed and len(set(listed)) == len(listed),
        f"{where} has a repeated value, or one of another type",
    )

    def optional(key: str, given: Any) -> Points | None:
        return None if given is None else _points(given, count, f'"{key}" of {where}')

    return Term(
        column,
        is_text,
        optional("slope", slope),
        tuple((value, _points(points, count, f'"points" of {where}')) for value, points in pairs),
        optional("other", other),
        optional("missing", missing),
    )


def _fields(item: Any, keys: Collection[str], where: str) -> list[Any]:
    _require(isinstance(item, dict), f"{where} is not an object")
    _require(
        set(item) == set(keys), f"{where} lacks or adds the keys {sorted(set(item) ^ set(keys))}"
    )
    return [item[key] for key in keys]


def _points(given: Any, count: int, where: str) -> Points:
    is_valid = isinstance(given, list) and len(given) == count and all(map(_is_number, given))
    _require(
        is_valid, f"{where} is not a list of {count} finite numbers, one for each arm but the first"
    )
    return tuple(map(float, given))


def _is_number(item: Any) -> bool:
    return (type(item) is int and abs(item) < 1e308) or (
        type(item) is float and math.isfinite(item)
    )


def _is_texts(items: Any) -> bool:
    return isinstance(items, list) and all(isinstance(item, str) for item in items)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("an object repeats a key")
    return dict(pairs)


def _require(holds: object, cause: str) -> None:
    if not holds:
        raise _Damaged(cause)
