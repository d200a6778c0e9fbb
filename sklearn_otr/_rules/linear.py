"""What the linear rules share: coefficients in the user's units, scaled by the anchor."""

from abc import abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._numerics.arrays import Floats
from .._numerics.design import Design
from .._numerics.seeds import RandomState
from .._rewards.estimators import IPW
from .._search.linear_fit import LinearFit, RepeatedFit, better_arm, decide
from .._study.arms import arm_names
from .._study.study import Study
from .._summary.content import RuleDescription, summarise_rule
from .._summary.layout import Summary
from .anchor import anchor_scale, named_anchor, strongest_column
from .base import BaseRule, Learnt, Task
from .cautions import covariate_cautions


class LinearRule(BaseRule[LinearFit]):
    """A subclass supplies ``_search``."""

    coef_: Floats
    intercept_: float
    anchor_: int | None
    n_iter_: int
    converged_: bool
    _digits: int

    _convergence_remedy: ClassVar[str] = "Use fewer covariates."
    # Solvers that spend their time inside NumPy run in threads, which cost nothing to start.
    _preferred_workers: ClassVar[str] = "processes"

    def __init__(
        self,
        *,
        anchor: str | int = "auto",
        rewards: str | IPW = "aipw",
        control: Hashable = None,
        greater_is_better: bool = True,
        treatment_cost: float = 0.0,
        random_state: RandomState = None,
    ) -> None:
        super().__init__(
            rewards=rewards,
            control=control,
            greater_is_better=greater_is_better,
            treatment_cost=treatment_cost,
            random_state=random_state,
        )
        self.anchor = anchor

    def summary(self, feature_names: Sequence[str] | None = None) -> Summary:
        """Describe the rule in words and in a table, without intervals.

        Parameters
        ----------
        feature_names : sequence of str, optional
            Names for the columns, if the rule saw none: inside a ``Pipeline``, pass
            ``pipeline[:-1].get_feature_names_out()``.
        """
        check_is_fitted(self)
        return summarise_rule(self._description(feature_names))

    def _description(self, feature_names: Sequence[str] | None) -> RuleDescription:
        names = self._schema.names if feature_names is None else tuple(map(str, feature_names))
        if len(names) != len(self.coef_):
            raise ValueError(
                f"feature_names has {len(names)} names for {len(self.coef_)} coefficients. Pass "
                "one name per column that the rule was fitted on."
            )
        return RuleDescription(
            estimator=type(self).__name__,
            n_rows=self._n_rows,
            arms=arm_names(self.classes_),
            names=names,
            coef=self.coef_,
            intercept=self.intercept_,
            anchor=self.anchor_,
            digits=self._digits,
            share_treated=self.share_treated_,
            value=self.value_,
            greater_is_better=self._goal.sign > 0,
            treatment_cost=self._goal.cost,
            cautions=tuple(map(str, self.warnings_)),
        )

    def _check_study(self, study: Study) -> None:
        named_anchor(self.anchor, study)

    def _decide(self, numbers: Floats, table: Any) -> Floats:
        return numbers @ self.coef_ + self.intercept_

    def _learn(self, task: Task) -> Learnt[LinearFit]:
        study, contrast = task.study, task.payoffs.contrast
        design = self._design(study)
        fit: LinearFit
        if design.n_slopes and contrast.min() < 0 < contrast.max():
            fit = self._search(design, task)
        else:
            fit = RepeatedFit.of(
                partial(better_arm, contrast, len(design.matrix)), design, contrast
            )
        theta, treat = decide(design, fit.theta[None])
        coef, intercept = design.in_user_units(theta[0])
        anchor = named = named_anchor(self.anchor, study)
        if named is None or not coef[named]:
            anchor = strongest_column(study.X, coef * design.scale) if coef.any() else None
        scale = float(anchor_scale(coef, anchor))
        attributes = {
            "coef_": coef / scale,
            "intercept_": float(intercept) / scale,
            "anchor_": anchor,
            "n_iter_": fit.n_iter,
            "converged_": fit.converged,
            "_digits": _digits_needed(coef, design),
            **self._own_attributes(fit, scale),
        }
        return Learnt(fit, treat[0], attributes, tuple(self._cautions(study, fit, named, anchor)))

    def _cautions(
        self, study: Study, fit: LinearFit, named: int | None, anchor: int | None
    ) -> Iterator[Warning]:
        if not fit.converged:
            yield ConvergenceWarning(
                f"{type(self).__name__} stopped before it converged, so the rule may not be the "
                f"best one. {self._convergence_remedy}"
            )
        if anchor is not None and named not in (None, anchor):
            yield UserWarning(
                f"anchor={self.anchor!r} has a coefficient of zero (it repeats earlier columns, "
                f"or was penalised away), so {study.schema.names[anchor]!r} sets the scale "
                "instead. Choose another anchor."
            )
        yield from covariate_cautions(study, fit.design)

    def _design(self, study: Study) -> Design:
        return study.whitened

    def _own_attributes(self, fit: LinearFit, scale: float) -> dict[str, Any]:
        """Return fitted attributes of the subclass; ``fit.theta / scale`` is what is reported."""
        return {}

    def _bootstrap_cautions(self) -> tuple[Warning, ...]:
        """Return any reason why bootstrap intervals mislead for this rule."""
        return ()

    @abstractmethod
    def _search(self, design: Design, task: Task) -> LinearFit:
        """Find the rule, given at least one slope and a contrast of both signs."""


def _digits_needed(coef: Floats, design: Design) -> int:
    """Columns far from zero, such as a year, magnify the rounding of their coefficients."""
    spread = np.abs(coef) @ design.scale
    magnification = np.abs(coef) @ np.abs(design.centre) / spread if spread else 1.0
    return 4 + int(np.log10(max(magnification, 1.0)))
