"""A rule that needs neither scikit-learn's objects nor a pickle."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._numerics.arrays import Labels
from .._numerics.choice import choose_arms
from .._rules.wrapped import raw_schema, unwrap
from .._study.covariates import read_covariates
from .._study.schema import Schema, preview
from .._versions import Versioned
from .document import read_json, write_json
from .features import Feature, add_up
from .sql import write_sql
from .terms import Formula
from .transformers import fold


@dataclass(frozen=True)
class PortableRule(Formula, Versioned):
    """A linear rule on raw columns, from :func:`export_rule` or :meth:`from_json`.

    Attributes
    ----------
    arms : tuple
        The control, and then the other arms.
    columns : tuple of str
        The columns of the fit: ``x0``, ``x1``, ... if they had no names.
    """

    def predict(self, X: Any) -> Labels:
        """Return the recommended arm for each row; a frame needs only the columns in use.

        A gap that the rule cannot fill, or a category that it cannot place, is refused.
        """
        covariates = read_covariates(X)
        names, columns = covariates.schema.names, covariates.columns()
        if covariates.schema.labels is None or not self.has_names:
            labels = self.columns if self.has_names else None
            Schema(len(self.columns), labels).check(covariates.schema, "PortableRule")
            names = self.columns
        if absent := [term.column for term in self.terms if names.count(term.column) != 1]:
            raise ValueError(
                f"X lacks or repeats the columns {preview(absent)}, which the rule uses."
            )
        scores = np.repeat(np.array(self.intercept)[:, None], len(covariates), axis=1)
        for term in self.terms:
            scores += term.scores(columns[names.index(term.column)], len(scores))
        return np.array(self.arms)[choose_arms(scores)]

    def to_json(self) -> str:
        """Return the rule as JSON text. Save it as UTF-8."""
        return write_json(self)

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Read what :meth:`to_json` gave, in this release or an earlier one. No code is run."""
        return cls(**vars(read_json(text)))

    def to_sql(self, dialect: str | None = None) -> str:
        """Return one ``CASE`` expression: the arm, or NULL where :meth:`predict` would refuse.

        ``dialect`` is one of sqlglot's, such as ``"postgres"``, ``"sqlite"`` or ``"duckdb"``. Name
        it, as databases quote text differently. It needs the extra ``sql``.
        """
        return write_sql(self, dialect)


def export_rule(estimator: Any) -> PortableRule:
    """Return a fitted linear rule in terms of the raw columns.

    Parameters
    ----------
    estimator : fitted linear rule, BootstrapOTR, search or Pipeline
        Scalers, ``SimpleImputer``, ``OneHotEncoder``, column selection and ``ColumnTransformer``
        are folded in. Any other step is refused.

    Examples
    --------
    >>> from sklearn_otr import PortableRule, SmoothOTRClassifier, datasets, export_rule
    >>> study = datasets.make_paper_setting(1, random_state=0)
    >>> text = export_rule(SmoothOTRClassifier().fit(study.X, study.A, study.Y)).to_json()
    >>> PortableRule.from_json(text).predict([[-2, 2, 2], [2, 0, 0]])
    array([1, 0])
    """
    layers = unwrap(estimator)
    check_is_fitted(layers.core)
    record = layers.core.record_
    if (line := record.line) is None:
        raise ValueError(
            f"export_rule needs a linear rule, and {type(layers.core).__name__} is not one. Use "
            "AdaptiveOTRClassifier or SmoothOTRClassifier."
        )
    schema = raw_schema(layers)
    if len(set(schema.names)) < schema.n_features:
        raise ValueError("X repeats a column's name. Rename the columns, and fit again.")
    features = fold(layers.transformers, list(map(Feature, range(schema.n_features))))
    if len(features) != record.schema.n_features:
        raise ValueError("The Pipeline's steps do not give the columns of its rule. Fit it again.")
    coef, intercept, terms = record.widen(line.coef), line.intercept.copy(), []
    sources, is_used = np.array([feature.source for feature in features]), coef.any(axis=0)
    for source in np.unique(sources[is_used]):
        own = np.flatnonzero((sources == source) & is_used)
        term, constant = add_up(schema.names[source], [features[at] for at in own], coef[:, own])
        terms.append(term)
        intercept += constant
    arms, has_names = tuple(record.classes.tolist()), schema.labels is not None
    return PortableRule(arms, schema.names, has_names, tuple(intercept.tolist()), tuple(terms))
