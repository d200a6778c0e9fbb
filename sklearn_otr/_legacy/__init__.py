"""Open the pickles of earlier releases. No live code depends on anything here.

A pickle names each class by the module that it stood in, and holds its attributes as they were.
So names that have moved are put back, and each object goes through one step for each format.
"""

import inspect
from typing import Any

from sklearn.base import BaseEstimator

from .._plots.display import Display
from .._versions import FORMAT, UPGRADES
from . import format_1, format_2, format_3
from .moved import put_back_moved_names

# By format: what brings an object of that format to the next.
STEPS = {1: format_1.upgrade, 2: format_2.upgrade, 3: format_3.upgrade}


def _upgrade(item: Any, written: int) -> None:
    if isinstance(item, BaseEstimator | Display):
        # A new parameter's default keeps the old behaviour, so it needs no step of its own.
        for name, parameter in inspect.signature(type(item)).parameters.items():
            if parameter.default is not parameter.empty:
                vars(item).setdefault(name, parameter.default)
    for number in range(written, FORMAT):
        STEPS[number](item)


put_back_moved_names()
UPGRADES.append(_upgrade)
