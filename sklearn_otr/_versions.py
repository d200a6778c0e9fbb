"""Stamp pickles with a format number, so that a later release knows how to open them."""

from collections.abc import Callable
from typing import Any

FORMAT = 4  # release 0.1.0 wrote no number, and counts as 1
_KEY = "_pickle_format"

# Filled by _legacy: each takes an object and the format of its state, and brings it up to date.
UPGRADES: list[Callable[[Any, int], None]] = []


class Versioned:
    """A class whose instances users may pickle."""

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        return {**(state or {}), _KEY: FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        written = state.pop(_KEY, 1)
        if written > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was pickled by a later sklearn_otr (format {written}; "
                f"this release reads up to {FORMAT}). Upgrade sklearn_otr to open it."
            )
        getattr(super(), "__setstate__", vars(self).update)(state)
        if written < FORMAT:
            for upgrade in UPGRADES:
                upgrade(self, written)
