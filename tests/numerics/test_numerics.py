import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_otr._numerics.design import standardise, whiten
from sklearn_otr._numerics.sampling import Sampling


def test_whitened_columns_are_uncorrelated_and_map_back():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 3)) @ rng.normal(size=(3, 3)) + 100
    X = np.column_stack([X[:, 0], np.full(80, 0.1), X[:, 1], X[:, 0] - X[:, 1], X[:, 2]])
    weight = rng.dirichlet(np.ones(80))
    design, theta = whiten(X, weight), rng.normal(size=4)
    coef, intercept = design.in_user_units(theta)
    assert design.columns.tolist() == [0, 2, 4]
    assert_allclose((design.matrix * weight) @ design.matrix.T, np.eye(4), atol=1e-10)
    assert_allclose(X @ coef + intercept, theta @ design.matrix, atol=1e-9)


def test_standardising_drops_copies_but_not_sums():
    a, b = np.random.default_rng(0).normal(size=(2, 50))
    X = np.column_stack([a, 3 - 2 * a, b, a + b])
    assert standardise(X, np.full(50, 0.02)).columns.tolist() == [0, 2, 3]


def test_weighted_quantiles_are_those_of_repeated_rows():
    rng = np.random.default_rng(0)
    values, counts, levels = (
        rng.normal(size=40),
        rng.integers(1, 4, 40),
        np.linspace(0.05, 0.95, 19),
    )
    expected = np.quantile(np.repeat(values, counts), levels, method="averaged_inverted_cdf")
    assert_allclose(Sampling.of(counts).quantiles(values, levels), expected)


def test_standard_error_of_equal_clusters_is_that_of_their_means():
    values = np.random.default_rng(0).normal(size=(30, 4))
    sampling = Sampling.of(np.ones(120), np.repeat(np.arange(30), 4))
    expected = values.mean(axis=1).std(ddof=1) / np.sqrt(30)
    assert sampling.std_error(values.ravel()) == pytest.approx(expected)


def test_degrees_of_freedom_count_the_rows_that_contribute():
    contributions = np.r_[np.ones(6), -np.ones(6), np.zeros(88)]
    assert Sampling.of(np.ones(100)).degrees_of_freedom(contributions) == pytest.approx(12)
