"""How an estimator with ``fit(X, A, Y)`` presents itself to scikit-learn."""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED

from .._study.covariates import Schema

STUDY_METADATA = ("Y", "propensity", "event", "sample_weight", "groups")
# Left alone, routing would ignore an argument named Y and take A for metadata.
_REQUESTS = {"A": UNUSED, **dict.fromkeys(STUDY_METADATA, True)}


class StudyEstimator(BaseEstimator):
    """Not a ``ClassifierMixin``: with that tag, ``check_cv`` fails on a packed target."""

    __metadata_request__fit: ClassVar = _REQUESTS
    __metadata_request__score: ClassVar = _REQUESTS

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        return tags

    def _store(self, schema: Schema, **fitted: Any) -> None:
        """Set all that was learnt in one step, so that no failure leaves half of it."""
        fitted |= {"_schema": schema, "n_features_in_": schema.n_features}
        if schema.has_text_labels:
            fitted["feature_names_in_"] = np.array(schema.labels, dtype=object)
        kept = {name: value for name, value in vars(self).items() if name != "feature_names_in_"}
        self.__dict__ = kept | fitted
