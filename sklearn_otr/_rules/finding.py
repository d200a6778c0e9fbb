"""Find the rule inside an estimator, and fit it there."""

from typing import Any

from .._wrappers.layers import Layers, peel
from .base import BaseRule


def find_rule(estimator: Any) -> Layers | None:
    """Look inside ``estimator``, fitted or not; None if it wraps no rule of this library."""
    layers = peel(estimator)
    return layers if isinstance(layers.core, BaseRule) else None


def unwrap(estimator: Any) -> Layers:
    if (found := find_rule(estimator)) is None:
        raise ValueError(
            f"estimator={estimator!r} holds no treatment rule. Pass one such as "
            "SmoothOTRClassifier(), or a Pipeline or GridSearchCV that ends in one."
        )
    return found
