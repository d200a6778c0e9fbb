"""The meta-estimator that puts intervals on a linear rule."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._cautions import issue
from .._evaluation.cross_validation import hold_out
from .._evaluation.policy_value import PolicyValue
from .._numerics.arrays import Floats, Labels
from .._numerics.process import one_blas_thread, same_warning_filters
from .._numerics.seeds import RandomState, as_seed
from .._rules.base import as_labelled, own_columns, study_for
from .._rules.description import describe
from .._rules.finding import fit_copy, unwrap
from .._rules.linear import LinearRule, traits_of
from .._rules.smooth import SmoothOTRClassifier
from .._study.interface import Enclosing, set_columns
from .._study.parameters import check_choice, check_confidence_level, check_count
from .._study.study import read_sample
from .._study.target import read_target
from .._summary.content import Uncertainty, summarise_bootstrap
from .._summary.layout import Summary
from .._workers import Workers
from .._wrappers.copies import check_refittable
from .._wrappers.layers import is_frozen_core
from .conclusions import Conclusions, infer
from .intervals import KINDS, unbounded
from .replicates import Job, run_replicates
from .weights import Draw, weight_distribution

# People x replicates held at once when judging single recommendations.
_CELLS_AT_ONCE = 2**20


class BootstrapOTR(Enclosing):
    """Confidence intervals for a linear rule and its value, by the weighted bootstrap.

    Each replicate fits the rule again with a random positive weight on each person or
    cluster. Preprocessing, tuning, nuisance models and the bandwidth stay as they were.
    Where the data do not identify the rule, ``fit`` gives a :class:`WeakRuleWarning` and
    the intervals for coefficients and decisions are ``(-inf, inf)``.

    Parameters
    ----------
    estimator : linear rule, Pipeline or GridSearchCV, optional
        By default :class:`SmoothOTRClassifier`. A search is tuned once for the intervals,
        and again in each fold for ``held_out_``.
    n_bootstrap : int, default=500
        The number of replicates.
    confidence_level : float, default=0.95
        The level of all intervals.
    interval : {"expanded", "percentile", "basic", "normal"}, default="expanded"
        ``"expanded"`` widens the percentile interval as Student's t widens the normal
        one, for the few people near the boundary. ``"basic"`` is the paper's, and alone
        leaves the optimism in the value.
    weights : {"exponential", "lognormal", "mammen"} or callable, default="exponential"
        ``weights(rng, size)`` must draw from ``rng`` with mean 1 and variance 1.
    cv : int, splitter or None, default=5
        The folds for ``held_out_``; None skips it.
    n_jobs : int, optional
        The number of joblib workers. It does not change the result.
    random_state : int or generator, optional
        Seeds the weights and the folds; ``None`` is seed 0.
    verbose : int, default=0
        If positive, show progress and the time left.

    Attributes
    ----------
    estimator_ : estimator
        The copy fitted to all rows.
    classes_, coef_, intercept_, anchor_, value_
        Those of the fitted rule.
    coef_names_ : ndarray of shape (n_coefs,)
        The columns that the rule sees: in a Pipeline, the transformed ones.
    coef_samples_ : ndarray of shape (n_bootstrap, n_coefs)
        Each replicate's coefficients, on the scale of the anchor.
    intercept_samples_ : ndarray of shape (n_bootstrap,)
        Each replicate's intercept.
    value_samples_ : ndarray of shape (n_bootstrap,)
        The training value of the fitted rule under each replicate's weights.
    coef_interval_ : ndarray of shape (n_coefs, 2)
        Lower and upper limits.
    intercept_interval_, value_interval_ : ndarray of shape (2,)
        Limits for the intercept, and for the value of the best linear rule.
    optimism_ : float
        The bootstrap's estimate of how far ``value_`` flatters the rule.
    held_out_ : PolicyValue or None
        The :func:`cross_val_value` of the estimator.
    identified_ : bool
        False if the rule is weak.
    anchor_flip_rate_ : float
        The share of replicates in which the anchor flipped or lost its sign.
    degrees_of_freedom_ : float
        The effective number of people or clusters that determine the boundary.
    n_not_converged_ : int
        Replicates that stopped early. They are kept in the samples.
    warnings_ : tuple of Warning
        The warnings that the fit gave.
    n_features_in_, feature_names_in_
        The columns of ``X``.

    Examples
    --------
    >>> from sklearn_otr import BootstrapOTR, datasets
    >>> study = datasets.make_paper_setting(1, random_state=0)
    >>> bootstrap = BootstrapOTR().fit(study.X, study.A, study.Y)
    >>> bootstrap.coef_interval_.shape, bootstrap.identified_
    ((3, 2), True)
    >>> bootstrap.agreement([[-2, 2, 2]])
    array([1.])
    """

    estimator_: Any
    classes_: Labels
    coef_: Floats
    intercept_: float
    anchor_: int | None
    value_: float
    coef_names_: Labels
    coef_samples_: Floats
    intercept_samples_: Floats
    value_samples_: Floats
    coef_interval_: Floats
    intercept_interval_: Floats
    value_interval_: Floats
    optimism_: float
    held_out_: PolicyValue | None
    identified_: bool
    warnings_: tuple[Warning, ...]
    record_: Conclusions

    def __init__(
        self,
        estimator: Any = None,
        *,
        n_bootstrap: int = 500,
        confidence_level: float = 0.95,
        interval: str = "expanded",
        weights: str | Draw = "exponential",
        cv: Any = 5,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.n_bootstrap = n_bootstrap
        self.confidence_level = confidence_level
        self.interval = interval
        self.weights = weights
        self.cv = cv
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: Any,
        A: ArrayLike,
        Y: ArrayLike | None = None,
        *,
        propensity: ArrayLike | None = None,
        event: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the rule, its replicates and its held-out value.

        The arguments are those of :meth:`SmoothOTRClassifier.fit`.
        """
        count = check_count("n_bootstrap", self.n_bootstrap, 2)
        level = check_confidence_level(self.confidence_level)
        kind = check_choice("interval", self.interval, KINDS)
        draw, seed = weight_distribution(self.weights), as_seed(self.random_state)
        target = read_target(X, A, Y, propensity, event, sample_weight, groups)
        template = self._template()
        unfitted = _linear_rule(template)
        study = study_for(unfitted, read_sample(X, as_labelled(unfitted, target)))
        workers, held_out = Workers(self.n_jobs, traits_of(unfitted).workers), None
        if self.cv is not None or is_frozen_core(template):
            check_refittable(template, "BootstrapOTR fits the estimator again and again")
        # BLAS's threads spin for a while after their last task, so the first fit is held too.
        with one_blas_thread(), same_warning_filters():
            fitted = fit_copy(template, study, seed, keep_training=True)
            estimator, rule, training = fitted.estimator, fitted.layers.core, fitted.training
            assert training is not None
            job = Job(
                training.fit, training.arms, training.task.payoffs, study.sampling, draw, seed
            )
            if self.cv is not None:
                held_out = hold_out(template, study, self.cv, seed, workers)
            replicates = run_replicates(job, count, workers, bool(self.verbose))
        names = fitted.layers.column_names(study.covariates.schema, rule.record_.schema)
        record = infer(rule, fitted.cautions, names, job, replicates, held_out, kind, level)
        self.estimator_, self.record_, self.warnings_ = estimator, record, record.cautions
        self.classes_, self.value_, self.anchor_ = rule.classes_, rule.value_, rule.anchor_
        self.coef_, self.intercept_ = rule.coef_, rule.intercept_
        self.coef_names_ = np.array(names, dtype=object)
        self.coef_samples_ = rule.record_.widen(record.coef_samples)
        self.intercept_samples_ = record.intercept_samples
        self.coef_interval_ = rule.record_.widen(record.coef_interval.T).T
        self.intercept_interval_ = record.intercept_interval
        self.value_samples_, self.value_interval_ = record.value_samples, record.value_interval
        self.optimism_, self.held_out_ = record.optimism, record.held_out
        self.identified_, self.anchor_flip_rate_ = record.identified, record.anchor_flip_rate
        self.degrees_of_freedom_ = record.interval.degrees_of_freedom
        self.n_not_converged_ = record.n_not_converged
        set_columns(self, study.covariates.schema)
        issue(self.warnings_)
        return self

    def predict(self, X: Any) -> Labels:
        """Return the arm that the fitted rule recommends for each row of ``X``."""
        check_is_fitted(self)
        return np.asarray(self.estimator_.predict(X))

    def decision_function(self, X: Any) -> Floats:
        """Return the fitted rule's score per row of ``X``; positive means the treated arm."""
        check_is_fitted(self)
        return np.asarray(self.estimator_.decision_function(X))

    def score(
        self,
        X: Any,
        A: ArrayLike,
        Y: ArrayLike | None = None,
        *,
        propensity: ArrayLike | None = None,
        event: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> float:
        """Return the fitted rule's value on these rows, as :meth:`SmoothOTRClassifier.score`."""
        check_is_fitted(self)
        found = unwrap(self.estimator_)
        target = read_target(X, A, Y, propensity, event, sample_weight, groups)
        return found.core.score(found.transform(X), target)

    def decision_interval(self, X: Any) -> Floats:
        """Return an interval for each row's ``decision_function``, of shape ``(n, 2)``.

        An interval that holds zero means that the data do not settle that person's arm.
        """
        limits = np.vstack([self.record_.interval(*part) for part in self._decision_samples(X)])
        return limits if self.identified_ else unbounded(len(limits))

    def agreement(self, X: Any) -> Floats:
        """Return the share of replicates that recommend what ``predict`` does, per row.

        It is no probability of being right, and it runs high when the rule is weak.
        """
        parts = self._decision_samples(X)
        return np.concatenate([((samples > 0) == (own > 0)).mean(axis=0) for own, samples in parts])

    def summary(self) -> Summary:
        """Describe the rule, its intervals, its value and any warnings."""
        check_is_fitted(self)
        held_out = None
        if (result := self.held_out_) is not None:
            held_out = (result.value, result.gain_over_treat_all, result.gain_over_treat_none)
        uncertainty = Uncertainty(
            level=self.record_.interval.level,
            kind=self.record_.interval.kind,
            samples=np.column_stack([self.intercept_samples_, self.record_.coef_samples]),
            limits=np.vstack([self.intercept_interval_, self.record_.coef_interval]),
            value_limits=self.value_interval_,
            held_out=held_out,
            cautions=tuple(map(str, self.warnings_)),
        )
        rule = _linear_rule(self.estimator_)
        description = describe(type(rule).__name__, rule.record_, self.record_.names)
        return summarise_bootstrap(description, uncertainty)

    def _decision_samples(self, X: Any) -> Iterator[tuple[Floats, Floats]]:
        """Yield the fitted and the replicates' decision values, a few rows at a time."""
        own = self.decision_function(X)
        found = unwrap(self.estimator_)
        numbers = own_columns(found.core, found.transform(X)).numbers()
        step = max(_CELLS_AT_ONCE // len(self.coef_samples_), 1)
        for at in range(0, len(numbers), step):
            samples = self.record_.coef_samples @ numbers[at : at + step].T
            yield own[at : at + step], samples + self.intercept_samples_[:, None]

    def _template(self) -> Any:
        return SmoothOTRClassifier() if self.estimator is None else self.estimator

    def enclosed(self) -> Any:
        return getattr(self, "estimator_", self._template())


def _linear_rule(estimator: Any) -> LinearRule:
    rule = unwrap(estimator).core
    if not isinstance(rule, LinearRule):
        raise ValueError(
            f"BootstrapOTR needs a linear rule, and {type(rule).__name__} is not one. Use "
            "SmoothOTRClassifier for intervals, or cross_val_value for the value of this rule."
        )
    return rule
