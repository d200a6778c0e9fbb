"""A line on standard error that shows the work done and the time left."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

_SECONDS_BETWEEN_UPDATES = 0.2


@dataclass
class Progress:
    """Counts pieces of work as they finish."""

    total: int
    unit: str
    visible: bool
    done: int = 0
    started: float = field(default_factory=time.monotonic)
    shown: float = -float("inf")

    def advance(self, count: int) -> None:
        self.done += count
        now = time.monotonic()
        if self.done == self.total or now - self.shown > _SECONDS_BETWEEN_UPDATES:
            self.show(f", {(now - self.started) * (self.total - self.done) / self.done:.0f} s left")
            self.shown = now

    def show(self, remark: str = "") -> None:
        if self.visible:
            line = f"{self.done}/{self.total} {self.unit}{remark}"
            print(f"\r{line:<48}", end="", file=sys.stderr, flush=True)


@contextmanager
def progress_line(total: int, unit: str, visible: bool) -> Iterator[Progress]:
    progress = Progress(total, unit, visible)
    progress.show()
    try:
        yield progress
    finally:
        if visible:
            print(file=sys.stderr)
