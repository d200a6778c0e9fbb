"""Every accepted form of a study gives the result of the clean one."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sklearn_otr import BootstrapOTR, SmoothOTRClassifier, make_target


def fit(*study, **keywords):
    return SmoothOTRClassifier().fit(*study, **keywords)


def assert_same_rule(rule, clean):
    assert_allclose([rule.intercept_, *rule.coef_[:3]], [clean.intercept_, *clean.coef_], atol=1e-6)


def text(A):
    return np.where(A, "treated", "control")


CONTAINERS = {
    "lists": lambda X, A, Y: (X.tolist(), A.tolist(), Y.tolist()),
    "objects": lambda X, A, Y: (X.astype(object), text(A).astype(object), Y.astype(object)),
    "sparse": lambda X, A, Y: (sparse.csr_array(X), A, Y),
    "fortran": lambda X, A, Y: (np.asfortranarray(X), A.astype(np.uint8), Y),
    "pandas": lambda X, A, Y: (pd.DataFrame(X), pd.Series(text(A)), pd.Series(Y)),
    "nullable": lambda X, A, Y: (
        pd.DataFrame(X).astype("Float64"),
        pd.Series(A, dtype="boolean"),
        pd.Series(Y, dtype="Float64"),
    ),
    "unused category": lambda X, A, Y: (
        X,
        pd.Series(pd.Categorical(text(A), ["other", "treated", "control"])),
        Y,
    ),
    "polars": lambda X, A, Y: (
        pl.DataFrame(X),
        pl.Series(text(A), dtype=pl.Categorical),
        pl.Series(Y),
    ),
    "packed": lambda X, A, Y: (X, make_target(text(A), Y)),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(data, container):
    assert_same_rule(fit(*CONTAINERS[container](*data)), fit(*data))


@pytest.mark.parametrize("labels", [(1, 2), (-1, 1), (False, True), ("a", "b"), (0.0, 0.5)])
def test_arm_labels_come_back_from_predict(data, labels):
    X, A, Y = data
    rule = fit(X, np.array(labels)[A], Y)
    assert rule.classes_.tolist() == list(labels)
    assert_array_equal(rule.predict(X), np.array(labels)[fit(*data).predict(X)])


def test_control_sets_the_direction_but_not_the_recommendation(data):
    X, A, Y = data
    arms = np.where(A, "drug", "placebo")
    rule = SmoothOTRClassifier(control="placebo").fit(X, arms, Y)
    assert_same_rule(rule, fit(*data))
    assert_array_equal(rule.predict(X), fit(X, arms, Y).predict(X))


def test_boolean_and_negative_outcomes(data):
    X, A, Y = data
    assert_same_rule(fit(X, A, Y > 0), fit(X, A, (Y > 0) * 1.0))
    assert_same_rule(fit(X, A, Y - 1000), fit(*data))


def test_categorical_numbers_and_booleans_in_a_frame(data):
    X, A, Y = data
    X = np.column_stack([X[:, 0], X[:, 1].round(), X[:, 2] > 0])
    table = pd.DataFrame(X).astype({1: pd.CategoricalDtype(ordered=True), 2: bool})
    assert_same_rule(fit(table, A, Y), fit(X, A, Y))


@pytest.mark.parametrize("extra", [lambda X: X[:, 0] * 0 + 0.1, lambda X: X[:, 1], np.sum])
def test_a_column_that_adds_nothing_changes_nothing(data, extra):
    X, A, Y = data
    column = X.sum(axis=1) if extra is np.sum else extra(X)
    rule = fit(np.column_stack([X, column]), A, Y)
    assert_same_rule(rule, fit(*data))
    assert rule.coef_[3] == 0


def test_a_zero_weight_is_a_dropped_row(data):
    X, A, Y = data
    kept = np.arange(len(A)) % 7 > 0
    weighted = BootstrapOTR(n_bootstrap=40).fit(X, np.where(kept, A, 9), Y, sample_weight=kept)
    dropped = BootstrapOTR(n_bootstrap=40).fit(X[kept], A[kept], Y[kept])
    assert_allclose(weighted.coef_interval_, dropped.coef_interval_)
    assert weighted.held_out_ == dropped.held_out_


def test_nothing_of_the_callers_is_changed(data):
    arrays = [*(array.copy() for array in data), np.linspace(1, 2, 400), np.full(400, 0.5)]
    for array in arrays:
        array.setflags(write=False)
    X, A, Y, weight, propensity = arrays
    before = np.random.get_state()[1:3]  # noqa: NPY002
    BootstrapOTR(n_bootstrap=20).fit(X, A, Y, sample_weight=weight, propensity=propensity)
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


def test_dates_can_mark_clusters(data):
    day = np.arange(400) // 4
    assert_same_rule(fit(*data, groups=pd.to_datetime(day, unit="D")), fit(*data, groups=day))
