"""From the pickles of release 0.3.0."""

from typing import Any


def upgrade(item: Any) -> None:
    pass
