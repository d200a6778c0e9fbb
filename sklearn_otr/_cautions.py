"""Issue the warnings that the stages collect, once and at the user's line."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Unlike warnings.catch_warnings, a context variable is safe in joblib's threads.
_withheld = ContextVar("withheld", default=False)


def issue(cautions: Iterable[Warning]) -> None:
    """Warn on behalf of the public function that calls this one."""
    if not _withheld.get():
        for caution in cautions:
            warnings.warn(str(caution), type(caution), stacklevel=3)


@contextmanager
def withheld() -> Iterator[None]:
    """Keep inner fits quiet, for a caller that reports their warnings itself."""
    token = _withheld.set(True)
    try:
        yield
    finally:
        _withheld.reset(token)


def first_of_each_kind(cautions: Iterable[Warning]) -> tuple[Warning, ...]:
    """Drop the repeats that come from fitting the same thing in several folds."""
    first: dict[type[Warning], Warning] = {}
    for caution in cautions:
        first.setdefault(type(caution), caution)
    return tuple(first.values())
