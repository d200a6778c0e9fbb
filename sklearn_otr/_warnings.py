"""Issue the warnings that the stages collect, once and at the user's line."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from warnings import warn

# Unlike warnings.catch_warnings, a context variable is safe in joblib's threads.
_withheld = ContextVar("withheld", default=False)

# Numbers that are no part of a name, lists of rows or columns, and the plurals that go with them.
_FIGURES = re.compile(r"(?<![\w'])-?\d[\d.,e+-]*|\[[^]]*\]|s\b")


def issue(warnings: Iterable[Warning]) -> None:
    """Warn on behalf of the public function that calls this one."""
    if not _withheld.get():
        for warning in warnings:
            warn(str(warning), type(warning), stacklevel=3)


@contextmanager
def withheld() -> Iterator[None]:
    """Keep inner fits quiet, for a caller that reports their warnings itself."""
    token = _withheld.set(True)
    try:
        yield
    finally:
        _withheld.reset(token)


def distinct(warnings: Iterable[Warning]) -> tuple[Warning, ...]:
    """Keep the first of those that differ only in their figures, as the folds' warnings do."""
    first: dict[tuple[type[Warning], str], Warning] = {}
    for warning in warnings:
        first.setdefault((type(warning), _FIGURES.sub("", str(warning))), warning)
    return tuple(first.values())
