"""Let a fit to one fold pass the checks that only the whole study must pass."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# A context variable reaches the fits that a scikit-learn search makes, and is safe in threads.
_failed: ContextVar[list[ValueError] | None] = ContextVar("failed", default=None)

_is_part = ContextVar("is_part", default=False)
_is_repeat = ContextVar("is_repeat", default=False)


@contextmanager
def in_fold(n_rows: int, is_repeat: bool = False) -> Iterator[list[ValueError]]:
    """Yield the checks that the fold fails. Its rule is still good, but not its rewards."""
    failed: list[ValueError] = []
    token, repeat_token = _failed.set(failed), _is_repeat.set(is_repeat)
    try:
        yield failed
    except ValueError as error:
        error.add_note(
            f"This arose in a cross-validation fold, on {n_rows} of the rows. If the whole "
            "study fits, use more folds, or skip them with BootstrapOTR(cv=None)."
        )
        raise
    finally:
        _failed.reset(token)
        _is_repeat.reset(repeat_token)


@contextmanager
def unless_in_fold() -> Iterator[None]:
    """Note a refusal instead of raising it, in a fold."""
    try:
        yield
    except ValueError as error:
        if (failed := _failed.get()) is None:
            raise
        failed.append(error)


@contextmanager
def part_of_study() -> Iterator[None]:
    """Mark rows that were cut from a study, in which a small arm says nothing of the arguments."""
    token = _is_part.set(True)
    try:
        yield
    finally:
        _is_part.reset(token)


def is_part_of_study() -> bool:
    return _is_part.get() or _failed.get() is not None


def is_in_fold() -> bool:
    return _failed.get() is not None


def are_rows_checked() -> bool:
    """Whether the first draw of the folds has already looked for faults in these people's data.

    To test them again at every draw would only multiply the false alarms.
    """
    return _is_repeat.get()
