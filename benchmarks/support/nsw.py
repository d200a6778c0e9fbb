"""The paper's data analysis, on the National Supported Work trial since CHAT is not public."""

import warnings

import numpy as np
from causaldata import nsw_mixtape
from sklearn.base import clone

import sklearn_otr as otr

from .methods import PAPER
from .runner import Runner
from .tables import publish

# As in the paper, one continuous covariate, which is the anchor, and one binary one.
COLUMNS = ["age", "nodegree"]


def _span(limits: np.ndarray) -> str:
    return "unbounded" if np.isinf(limits).any() else "[{:.1f}, {:.1f}]".format(*limits)


def main(runner: Runner) -> None:
    trial = nsw_mixtape.load_pandas().data
    X, y = trial[COLUMNS], otr.make_target(trial.treat, trial.re78)
    rules = {
        "paper's": otr.SmoothOTRClassifier(anchor=0, **PAPER),
        "default": otr.SmoothOTRClassifier(anchor=0),
        "nonsmooth": otr.NonsmoothOTRClassifier(anchor=0, rewards="ipw"),
    }
    rows = []
    for name, kind in (("paper's", "basic"), ("default", "expanded")):
        with warnings.catch_warnings(action="ignore", category=otr.WeakRuleWarning):
            fit = otr.BootstrapOTR(rules[name], interval=kind).fit(X, y)
        rows.append(
            [
                name,
                f"{fit.intercept_:.1f} {_span(fit.intercept_interval_)}",
                f"{fit.coef_[0]:.0f}",
                f"{fit.coef_[1]:.1f} {_span(fit.coef_interval_[1])}",
                "{:.0f} [{:.0f}, {:.0f}]".format(fit.value_, *fit.value_interval_),
                fit.held_out_.value,
                fit.held_out_.gain_over_treat_all,
            ]
        )
    header = ["estimator", "intercept", *COLUMNS, "training value", "held-out value"]
    publish("nsw", [*header, "held-out gain over treating all"], rows, runner.write)

    rows = []
    for fold, (train, test) in enumerate(otr.TreatmentKFold(5).split(X, y), start=1):
        fits = [clone(rule).fit(X.iloc[train], y[train]) for rule in rules.values()]
        terms = ["{:.1f}, {:.0f}, {:.1f}".format(fit.intercept_, *fit.coef_) for fit in fits]
        match = otr.match_ratio(*(fit.predict(X.iloc[test]) for fit in fits[::2]))
        rows.append([fold, *terms, f"{100 * match:.0f}"])
    publish("nsw folds", ["fold", *rules, "% match, paper's and nonsmooth"], rows, runner.write)
