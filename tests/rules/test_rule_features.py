import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeClassifier

import sklearn_otr as otr
from sklearn_otr import AIPW, BootstrapOTR, SmoothOTRClassifier, evaluate_policy


@pytest.fixture
def cohort():
    """The treatment helps where marker > 0.5; severity drives both the arm and the outcome."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(3000, 3)), columns=["severity", "marker", "age"])
    A = (rng.random(3000) < 1 / (1 + np.exp(-X.severity))).astype(int)
    return X, A, 2 * X.severity + A * (X.marker - 0.5) + 0.5 * rng.normal(size=3000)


def test_a_cut_off_is_adjusted_for_columns_that_it_does_not_use(cohort):
    X, A, Y = cohort
    rule = SmoothOTRClassifier(rule_features=["marker"], rewards=AIPW(LogisticRegression()))
    fitted = BootstrapOTR(rule, n_bootstrap=100).fit(X, A, Y)
    assert (fitted.coef_.tolist(), fitted.anchor_) == ([0, 1, 0], 1)
    assert fitted.intercept_interval_[0] < -0.5 < fitted.intercept_interval_[1]
    assert fitted.coef_interval_.tolist() == [[0, 0], [1, 1], [0, 0]]
    assert fitted.summary().to_frame().index.tolist() == ["intercept", "marker"]
    assert "severity" not in str(fitted.summary())
    assert_array_equal(fitted.predict(X[["marker"]]), fitted.predict(X))
    assert_array_equal(fitted.decision_interval(X[["marker"]]), fitted.decision_interval(X))


@pytest.mark.parametrize(
    "rule",
    [
        SmoothOTRClassifier(),
        otr.QLearningOTRClassifier(),
        otr.HingeOTRClassifier(),
        otr.LogisticOTRClassifier(),
        otr.NonsmoothOTRClassifier(),
        otr.WeightedOTRClassifier(DecisionTreeClassifier(max_depth=3)),
    ],
    ids=lambda rule: type(rule).__name__,
)
def test_without_models_it_is_the_rule_on_those_columns(rule, data):
    X, A, Y = data
    alone = rule.set_params(rewards="ipw", rule_features=None).fit(X[:, [0, 2]], A, Y)
    expected = alone.predict(X[:, [0, 2]])
    assert_array_equal(rule.set_params(rule_features=[2, 0]).fit(X, A, Y).predict(X), expected)


def test_q_learning_adjusts_for_the_other_columns(cohort):
    X, A, Y = cohort
    rule = otr.QLearningOTRClassifier(rule_features=["marker"], rewards=AIPW(LogisticRegression()))
    assert rule.fit(X, A, Y).intercept_ == pytest.approx(-0.5, abs=0.1)


def test_the_confounding_check_sees_every_column_even_text(cohort):
    X, A, Y = cohort
    table = X[["marker"]].assign(ward=np.where(X.severity > 0, "high", "low"))
    with pytest.warns(otr.ConfoundingWarning):
        SmoothOTRClassifier(rule_features=["marker"], rewards="ipw").fit(table, A, Y)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_text_reaches_a_users_model_untouched(data, library, skip_unless_scikit_learn_reads_polars):
    X, A, Y = data
    table = library({"site": ["north", "south"] * 200, "age": X[:, 0]})
    skip_unless_scikit_learn_reads_polars(table)
    model = make_pipeline(
        make_column_transformer((OneHotEncoder(), [0]), remainder="passthrough"), Ridge()
    )
    rule = SmoothOTRClassifier(rule_features=["age"], rewards=AIPW(outcome_model=model))
    assert rule.fit(table, A, Y).coef_.tolist() == [0, -1]
    by_hand = np.mean(A * Y) / A.mean()
    assert evaluate_policy(1, table, A, Y, rewards="ipw").value.estimate == pytest.approx(by_hand)


def test_gaps_and_categories_reach_a_users_classifier(data):
    _, A, _ = data
    gap = np.arange(400) % 2 == 0
    table = pd.DataFrame({"x": np.where(gap, np.nan, 1.0), "c": pd.Categorical(["a"] * 400)})
    rule = otr.WeightedOTRClassifier(HistGradientBoostingClassifier(max_iter=5), rewards="ipw")
    assert_allclose(rule.fit(table, A, A * np.where(gap, 1, -1)).predict(table), gap)


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        (pd.Timestamp("2020"), {}, "'extra' holds dates.*days since"),
        ("a", {"rewards": otr.IPW(LogisticRegression())}, "'extra'.*Pipeline in propensity_model"),
        (1.0, {"anchor": "weight"}, "not among rule_features"),
        (1.0, {"rule_features": ["height"]}, "rule_features asks for 'height'"),
        (1.0, {"rule_features": ["age", 0]}, "none twice"),
        (1.0, {"rule_features": []}, "at least one"),
    ],
)
def test_errors_name_the_column_its_user_and_the_remedy(data, frame, extra, options, message):
    rule = SmoothOTRClassifier(**{"rule_features": ["age"]} | options)
    with pytest.raises(ValueError, match=message):
        rule.fit(frame.assign(extra=extra), *data[1:])


def test_a_lazy_frame_is_told_to_be_collected(data):
    with pytest.raises(ValueError, match=r"lazy.*collect\(\)"):
        SmoothOTRClassifier().fit(pl.DataFrame(data[0]).lazy(), *data[1:])
