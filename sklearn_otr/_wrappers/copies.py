"""Copy a user's estimator so that fitting it is repeatable and leaves the original alone."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

from sklearn.base import BaseEstimator, clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import KFold
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder

from .._numerics.process import same_warning_filters
from .._study.interface import StudyEstimator
from .._study.splitter import TreatmentKFold
from .layers import parts


def seeded_copy(estimator: Any, seed: int) -> Any:
    """Clone, and set every seed left unset: in steps, splitters and the values of a grid."""
    copy = clone(estimator)
    # This library's own estimators read None as seed 0, and seed what they hold.
    for part in parts(copy, closed=(FrozenEstimator, StudyEstimator)):
        if isinstance(part, FrozenEstimator | StudyEstimator | TreatmentKFold):
            continue
        if not hasattr(part, "get_params"):
            if getattr(part, "random_state", 0) is None and getattr(part, "shuffle", True):
                part.random_state = seed
            continue
        parameters = part.get_params(deep=False)
        state = parameters.get("random_state", 0)
        if state is None or ("random_seed" in parameters and parameters["random_seed"] is None):
            part.set_params(**{"random_state" if state is None else "random_seed": seed})
        elif isinstance(state, str) and isinstance(parameters.get("cv"), Integral):
            # TargetEncoder's random_state is deprecated, yet its folds are still shuffled.
            part.set_params(cv=KFold(parameters["cv"], shuffle=True, random_state=seed))
    return copy


def check_refittable(estimator: Any, why: str) -> None:
    """Refuse an estimator with a part that keeps its fit when cloned."""
    default = BaseEstimator.__sklearn_clone__
    for part in parts(estimator, closed=(FrozenEstimator,)):
        if getattr(type(part), "__sklearn_clone__", default) is not default and clone(part) is part:
            raise ValueError(
                f"{why}, but {part!r} cannot be refitted and may have seen these rows. Pass it "
                "unfrozen. To value a rule that is already fitted, give evaluate_policy new rows."
            )


def accepting_new_levels(estimator: Any) -> Any:
    """Return a copy for a part of the rows, whose encoders may not meet every category."""
    copy = clone(estimator)
    for part in parts(copy, closed=(FrozenEstimator,)):
        if type(part) is OneHotEncoder and part.handle_unknown == "error":
            part.set_params(handle_unknown="ignore")
        elif type(part) is OrdinalEncoder and part.handle_unknown == "error":
            part.set_params(handle_unknown="use_encoded_value", unknown_value=-1)
    return copy


@contextmanager
def quiet_encoders() -> Iterator[None]:
    with same_warning_filters():
        warnings.filterwarnings("ignore", "Found unknown categories", UserWarning)
        yield
