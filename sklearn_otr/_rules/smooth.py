"""The smoothed estimator of Wu and Wang (2021)."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

from .._numerics.design import Design
from .._numerics.folds import assign_folds
from .._numerics.seeds import RandomState
from .._rewards.estimators import IPW
from .._solver.kernels import KERNELS
from .._solver.linear_fit import LinearFit
from .._solver.overtreatment import treat_fewest
from .._solver.penalty import choose_penalty
from .._solver.smooth import Settings, SmoothFit, fit_smooth
from .._study.parameters import check_choice, check_count, check_flag, check_number
from .._study.study import Study
from .base import Task, Training
from .linear import LinearRule, Traits

_PENALTY_FOLDS = 5


class SmoothOTRClassifier(LinearRule):
    """The linear treatment rule with the highest smoothed value.

    Maximises ``mean(g * K((b0 + x'b) / h))``, where ``g`` is each person's estimated
    benefit from treatment and ``K`` a smoothed step. No model of the effect is assumed.

    Parameters
    ----------
    kernel : {"gaussian", "horowitz"}, default="gaussian"
        The normal distribution function, or Horowitz's fourth-order kernel.
    bandwidth_constant : float, optional
        ``c`` in ``h = c * n ** (-1 / 5) * min(sd(z), IQR(z) / 1.34)``, with ``z`` the
        least-squares index. The exponent is -1/9 for Horowitz's kernel. The default is 1.1,
        or 0.6 for Horowitz's kernel; a larger one can make intervals miss.
    bias_correction : bool, default=True
        Cancel the smoothing bias by extrapolating from fits at ``h`` and ``1.5 h``, and
        prefer one arm for everybody to a peak that only cuts off a few stray rows. If
        false, the rule is the plain maximiser.
    anchor : "auto", str or int, default="auto"
        The column whose coefficient is scaled to 1 or -1. ``"auto"`` takes the continuous
        column with the strongest standardised effect. It never changes a decision.
    l1_penalty : float or "auto", default=0.0
        The lasso penalty on standardised slopes, with ``g`` and ``z`` scaled to variance
        one; 0.005 to 0.1 is the useful range. ``"auto"`` chooses by cross-validation.
        Bootstrap intervals are not valid after this selection.
    avoid_overtreatment : bool, default=False
        Among rules whose value cannot be told from the best, prefer one that treats few.
    n_starts : int, default=500
        The most starts to try. The search ends after eight if they agree on a clear peak.
    max_iter : int, default=1000
        The most steps in one climb.
    tol : float, default=1e-4
        Stop when moving one bandwidth would gain less than this many standard errors.
    rule_features : list of str or int, optional
        The columns that the rule may use, by name or position; by default all. The rewards
        still adjust for all of ``X``, and ``predict`` also takes a frame of these alone.
    rewards : {"aipw", "ipw"}, AIPW or IPW, default="aipw"
        How each person's outcome under each arm is estimated.
    control : label, optional
        The control arm; by default the first label in sorted order.
    greater_is_better : bool, default=True
        False for a harm, such as death or pain.
    treatment_cost : float, default=0.0
        In outcome units: treat only where the benefit exceeds it.
    random_state : int or generator, optional
        Seeds cross-fitting folds and users' models; ``None`` is seed 0. With default
        settings nothing is random.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        ``[control, treated]``.
    coef_ : ndarray of shape (n_features,)
        In the units of ``X``, with ``abs(coef_[anchor_]) == 1``. All zero if one arm is
        best for everybody; zero for a column that is constant, repeats earlier ones or is
        not in ``rule_features``.
    intercept_ : float
        The rule treats where ``X @ coef_ + intercept_ > 0``.
    anchor_ : int or None
        The position of the anchor; None if one arm is best for everybody.
    value_ : float
        The mean outcome under the rule, net of cost, on the training data. It flatters:
        see :func:`cross_val_value`.
    share_treated_ : float
        The share of the training data for whom the treated arm is recommended.
    bandwidth_ : float
        In the units of ``decision_function``; zero if there was nothing to search for.
    l1_penalty_ : float
        The penalty used.
    n_iter_ : int
        The steps taken from the winning start.
    converged_ : bool
        Whether the climb met ``tol``.
    warnings_ : tuple of Warning
        The warnings that the fit gave.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if ``X`` was a data frame with text names.

    Examples
    --------
    >>> from sklearn_otr import SmoothOTRClassifier, datasets
    >>> study = datasets.make_paper_setting(1, n_samples=20_000, random_state=0)
    >>> rule = SmoothOTRClassifier(anchor=0).fit(study.X, study.A, study.Y)
    >>> rule.coef_.round(), round(rule.intercept_)
    (array([-1.,  1.,  1.]), -1)
    """

    bandwidth_: float
    l1_penalty_: float

    def __init__(
        self,
        *,
        kernel: str = "gaussian",
        bandwidth_constant: float | None = None,
        bias_correction: bool = True,
        anchor: str | int = "auto",
        l1_penalty: float | str = 0.0,
        avoid_overtreatment: bool = False,
        n_starts: int = 500,
        max_iter: int = 1000,
        tol: float = 1e-4,
        rule_features: Sequence[str | int] | None = None,
        rewards: str | IPW = "aipw",
        control: Hashable = None,
        greater_is_better: bool = True,
        treatment_cost: float = 0.0,
        random_state: RandomState = None,
    ) -> None:
        super().__init__(
            anchor=anchor,
            rule_features=rule_features,
            rewards=rewards,
            control=control,
            greater_is_better=greater_is_better,
            treatment_cost=treatment_cost,
            random_state=random_state,
        )
        self.kernel = kernel
        self.bandwidth_constant = bandwidth_constant
        self.bias_correction = bias_correction
        self.l1_penalty = l1_penalty
        self.avoid_overtreatment = avoid_overtreatment
        self.n_starts = n_starts
        self.max_iter = max_iter
        self.tol = tol

    def _settings(self) -> Settings:
        penalty = 0.0
        if isinstance(self.l1_penalty, str):
            check_choice("l1_penalty", self.l1_penalty, ["auto"], "a number")
        else:
            penalty = check_number("l1_penalty", self.l1_penalty, at_least=0)
        kernel = KERNELS[check_choice("kernel", self.kernel, KERNELS)]
        constant = kernel.default_constant
        if self.bandwidth_constant is not None:
            constant = check_number("bandwidth_constant", self.bandwidth_constant, above=0)
        return Settings(
            kernel=kernel,
            bandwidth_constant=constant,
            bias_correction=check_flag("bias_correction", self.bias_correction),
            penalty=penalty,
            n_starts=check_count("n_starts", self.n_starts, 1),
            max_iter=check_count("max_iter", self.max_iter, 1),
            tol=check_number("tol", self.tol, above=0),
        )

    def _check_parameters(self) -> None:
        self._settings()
        check_flag("avoid_overtreatment", self.avoid_overtreatment)

    def _one_sided_option(self, labels: list[Hashable]) -> str | None:
        own = "avoid_overtreatment=True" if self.avoid_overtreatment else None
        return own or super()._one_sided_option(labels)

    def _design(self, study: Study) -> Design:
        # Whitening mixes the columns, which would defeat a penalty on each.
        return study.standardised if self.l1_penalty else study.whitened

    def _search(self, design: Design, task: Task) -> LinearFit:
        contrast, sampling = task.payoffs.benefit[:, 1], task.study.sampling
        settings = self._settings()
        if self.l1_penalty == "auto":
            n_folds = min(_PENALTY_FOLDS, sampling.n_units)
            fold = assign_folds(task.study.arm, sampling, n_folds, task.seed)
            penalty = choose_penalty(design, contrast, sampling, settings, fold)
            settings = replace(settings, penalty=penalty)
        fit = fit_smooth(design, contrast, sampling, settings)
        return treat_fewest(fit, contrast, sampling) if self.avoid_overtreatment else fit

    def _publish(self, training: Training[LinearFit]) -> None:
        super()._publish(training)
        fit, line = training.fit, training.line
        self.bandwidth_, self.l1_penalty_ = 0.0, self._settings().penalty
        if isinstance(fit, SmoothFit) and line is not None:
            self.bandwidth_ = fit.objective.bandwidth / line.scale
            self.l1_penalty_ = fit.settings.penalty

    def _traits(self) -> Traits:
        cautions = []
        if self.l1_penalty:
            cautions.append(
                "Bootstrap intervals are not valid after selection by l1_penalty. Rely on the "
                "held-out value, or refit the chosen columns without a penalty on new data."
            )
        if self.avoid_overtreatment:
            cautions.append(
                "avoid_overtreatment moves the boundary on purpose, so these intervals are for "
                "the cautious rule, not the optimal one. Turn it off for inference on the latter."
            )
        return Traits(
            "Raise max_iter or tol.",
            "threads",
            tuple(cautions),
            needs_people_near=True,
            maximises_value=not cautions,
        )


def search_by_default(design: Design, task: Task) -> LinearFit:
    """Find the smoothed rule on a whitened design, with default settings."""
    return SmoothOTRClassifier()._search(design, task)
