import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sklearn_otr import BootstrapOTR, SmoothOTRClassifier, TreatmentKFold, make_target


@pytest.fixture
def trial(data, frame):
    _, A, Y = data
    extras = {"groups": np.arange(400) // 2, "propensity": np.linspace(0.45, 0.55, 400)}
    table = frame.assign(site=np.array(["north", "south", "east"])[np.arange(400) % 3])
    return table, np.where(A, "drug", "placebo"), Y, extras


@pytest.fixture(params=["rule", "bootstrap"])
def pipeline(request):
    encode = make_column_transformer((OneHotEncoder(), ["site"]), remainder=StandardScaler())
    rule = SmoothOTRClassifier(control="placebo")
    last = rule if request.param == "rule" else BootstrapOTR(rule, n_bootstrap=10, cv=None)
    return Pipeline([("encode", encode), ("last", last)])


@pytest.mark.filterwarnings("ignore::sklearn_otr.WeakRuleWarning")
def test_three_spellings_agree_in_cross_validation(trial, pipeline):
    X, A, Y, extras = trial
    y, folds, direct = make_target(A, Y, **extras), TreatmentKFold(3), []
    for train, test in folds.split(X, y):
        Z = clone(pipeline[0]).fit(X.iloc[train]).transform(X)
        part = lambda rows: {name: values[rows] for name, values in extras.items()}  # noqa: E731
        last = clone(pipeline[1]).fit(Z[train], A[train], Y[train], **part(train))
        direct.append(last.score(Z[test], A[test], Y[test], **part(test)))
    assert_allclose(cross_val_score(pipeline, X, y, cv=folds), direct)
    assert_allclose(cross_validate(pipeline, X, y, cv=folds)["test_score"], direct)
    with sklearn.config_context(enable_metadata_routing=True):
        assert_allclose(
            cross_val_score(pipeline, X, A, cv=folds, params={"Y": Y, **extras}), direct
        )
        assert_allclose(cross_val_score(pipeline, X, y, cv=folds), direct)


@pytest.mark.parametrize("pipeline", ["rule"], indirect=True)
def test_packed_and_routed_agree_in_grid_search(trial, pipeline):
    X, A, Y, extras = trial
    search = GridSearchCV(pipeline, {"last__bandwidth_constant": [0.9, 2.0]}, cv=TreatmentKFold(3))
    packed = clone(search).fit(X, make_target(A, Y, **extras))
    with sklearn.config_context(enable_metadata_routing=True):
        routed = clone(search).fit(X, A, Y=Y, **extras)
    scores = packed.cv_results_["mean_test_score"]
    assert scores[0] != scores[1]
    assert_allclose(routed.cv_results_["mean_test_score"], scores)
    assert_array_equal(routed.predict(X), packed.predict(X))


def test_cross_val_predict(data):
    X, A, Y = data
    rule, folds = SmoothOTRClassifier(), TreatmentKFold(3)
    with sklearn.config_context(enable_metadata_routing=True):
        score = cross_val_predict(rule, X, A, cv=folds, params={"Y": Y}, method="decision_function")
    assert_array_equal(score > 0, cross_val_predict(rule, X, make_target(A, Y), cv=folds))


def test_pickle_keeps_the_fit_and_no_rows(data):
    X, A, Y = data
    fitted = BootstrapOTR(n_bootstrap=20).fit(X, A, Y)
    stored = pickle.dumps(fitted)
    restored = pickle.loads(stored)
    assert_array_equal(restored.decision_interval(X), fitted.decision_interval(X))
    assert restored.score(X, A, Y) == fitted.score(X, A, Y)
    assert X[5, 1].tobytes() not in stored
    assert Y[5].tobytes() not in stored


def test_a_refit_forgets_old_column_names(data, frame):
    X, A, Y = data
    rule = SmoothOTRClassifier().fit(frame, A, Y)
    assert rule.feature_names_in_.tolist() == list(frame)
    assert not hasattr(rule.fit(X, A, Y), "feature_names_in_")
