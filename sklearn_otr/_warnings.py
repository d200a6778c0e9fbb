"""Issue the warnings that the stages collect, once and at the user's line."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from warnings import warn

# Unlike warnings.catch_warnings, a context variable is safe in joblib's threads.
_withheld = ContextVar("withheld", default=False)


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


def first_of_each_kind(warnings: Iterable[Warning]) -> tuple[Warning, ...]:
    """Drop the repeats that come from fitting the same thing in several folds."""
    first: dict[type[Warning], Warning] = {}
    for warning in warnings:
        first.setdefault(type(warning), warning)
    return tuple(first.values())
