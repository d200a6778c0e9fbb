"""A line on standard error that shows the work done and the time left."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

_SECONDS_BETWEEN_UPDATES = 0.2


@dataclass
class Progress:
    """Counts replicates as they finish."""

    total: int
    visible: bool
    done: int = 0
    started: float = field(default_factory=time.monotonic)
    shown: float = -float("inf")

    def advance(self, count: int) -> None:
        self.done += count
        now = time.monotonic()
        if self.visible and (
            self.done == self.total or now - self.shown > _SECONDS_BETWEEN_UPDATES
        ):
            left = (now - self.started) * (self.total - self.done) / self.done
            line = f"{self.done}/{self.total} replicates, {left:.0f} s left"
            print(f"\r{line:<48}", end="", file=sys.stderr, flush=True)
            self.shown = now


@contextmanager
def progress_line(total: int, visible: bool) -> Iterator[Progress]:
    try:
        yield Progress(total, visible)
    finally:
        if visible:
            print(file=sys.stderr)
