import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.tree import DecisionTreeClassifier

import sklearn_otr as otr
from sklearn_otr import TreeOTRClassifier


def every_split(X):
    for _, column in X.items():
        if column.dtype.kind == "f":
            gaps = column.isna().to_numpy()
            for below in ((column <= cut).to_numpy() for cut in column.dropna().unique()):
                yield from (below, below | gaps)
        else:
            levels = column.fillna("gap")
            for count in range(1, levels.nunique()):
                yield from (
                    levels.isin(some).to_numpy() for some in combinations(levels.unique(), count)
                )


def brute_force(splits, gains, rows, depth):
    best = (rows @ gains).max()
    for left in splits if depth else ():
        best = max(
            best, sum(brute_force(splits, gains, rows & side, depth - 1) for side in (left, ~left))
        )
    return best


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 2, 3]), st.sampled_from([2, 3]))
@settings(max_examples=30)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_training_value_is_that_of_a_brute_force_search(seed, depth, n_arms):
    rng, n = np.random.default_rng(seed), 45
    X = pd.DataFrame(
        {
            "tied": rng.choice([0.0, 1, 2.5], n),
            "gappy": rng.choice([np.nan, 1, 2], n),
            "site": rng.choice(np.array(["a", "b", None, "c"][: 3 + (depth < 3)]), n),
        }
    )
    A, Y, weight = rng.permutation(n) % n_arms, rng.integers(-2, 3, n), rng.integers(1, 4, n)
    shares = np.bincount(A, weight)
    gains = np.eye(n_arms)[A] * (weight * Y / shares[A])[:, None]
    tree = TreeOTRClassifier(depth, min_samples_leaf=1, penalty=0, rewards="ipw")
    tree.fit(X, A, Y, sample_weight=weight)
    best = brute_force(list(every_split(X)), gains, np.ones(n, bool), depth)
    assert tree.value_ == pytest.approx(best)
    assert np.choose(tree.predict(X), gains.T).sum() == pytest.approx(best)


@pytest.fixture(scope="module")
def clinic():
    rng, n = np.random.default_rng(0), 3000
    X = pd.DataFrame(
        {
            "age": rng.integers(55, 76, n) * 1.0,
            "site": rng.choice(["east", "north", "south", "west"], n),
        }
    )
    X["age"], A = X.age.mask(rng.random(n) < 0.1), rng.integers(2, size=n)
    helped = (~(X.age <= 65) & X.site.isin(["east", "west"])).to_numpy()
    return (
        X,
        otr.make_target(np.where(A, "drug", "placebo"), A * (2 * helped - 1) + rng.normal(size=n)),
        helped,
    )


def test_the_segments_are_found_and_told_in_words(clinic):
    X, y, helped = clinic
    tree = TreeOTRClassifier(control="placebo").fit(X, y)
    assert_array_equal(tree.predict(X) == "drug", helped)
    assert tree.n_leaves_ == len(set(tree.apply(X))) == 3
    text, frame = " ".join(str(tree.summary()).split()), tree.summary().to_frame()
    (treated,) = frame.index[frame.arm == "drug"]
    assert set(treated.split(" and ")) == {"(age > 65 or missing)", "site is east or west"}
    assert frame.share[treated] == pytest.approx(helped.mean())
    assert "optimistic" in text
    assert_array_equal(pickle.loads(pickle.dumps(tree)).apply(X), tree.apply(X))


def test_row_order_and_units_change_nothing(clinic):
    X, y, _ = clinic
    tree, other = TreeOTRClassifier(penalty=0), X.assign(age=X.age * 1e-3 + 7)
    assert_array_equal(tree.fit(X, y).predict(X), tree.fit(other[::-1], y[::-1]).predict(other))


@pytest.mark.parametrize("effect", [0, 0.3])
def test_noise_gives_one_leaf(effect):
    studies = (otr.datasets.make_no_effect(500, 8, random_state=seed) for seed in range(30))
    leaves = [TreeOTRClassifier().fit(s.X, s.A, s.Y + effect * s.A).n_leaves_ for s in studies]
    assert leaves.count(1) >= 25


def test_a_split_must_gain_the_penalty(clinic):
    X, y, _ = clinic
    values = [TreeOTRClassifier(1, penalty=penalty).fit(X, y).value_ for penalty in (0, 9)]
    gain = values[0] - values[1]
    assert [TreeOTRClassifier(1, penalty=gain * k).fit(X, y).n_leaves_ for k in (0.99, 1.01)] == [
        2,
        1,
    ]
    assert np.bincount(TreeOTRClassifier(min_samples_leaf=800).fit(X, y).apply(X)).min() >= 800


def test_a_budget_is_met_within_the_best_leaf(clinic):
    X, y, helped = clinic
    tree = TreeOTRClassifier(control="placebo", budget=0.1).fit(X, y)
    treated = tree.allocate(X) == "drug"
    assert treated.mean() == pytest.approx(tree.spend_) == 0.1
    assert helped[treated].all()


@pytest.mark.parametrize("depth", [1, 2])
def test_memory_does_not_grow_with_the_square_of_the_columns(depth, peak_bytes):
    studies = (otr.datasets.make_no_effect(500, count, random_state=0) for count in (25, 100))
    few, many = (peak_bytes(TreeOTRClassifier(depth).fit, s.X, s.A, s.Y) for s in studies)
    assert many < 6 * few  # the square would be 16


@pytest.mark.parametrize(("depth", "columns"), [(4, 3), (3, 200)])
def test_a_search_that_would_take_too_long_is_refused(depth, columns):
    study = otr.datasets.make_no_effect(500, columns, random_state=0)
    with pytest.raises(ValueError, match=r"too long\. Lower max_depth"):
        TreeOTRClassifier(depth).fit(study.X, study.A, study.Y)


@pytest.mark.parametrize(
    "rule", [TreeOTRClassifier(), otr.WeightedOTRClassifier(DecisionTreeClassifier(max_depth=2))]
)
def test_a_rule_without_coefficients_gets_a_verdict_and_agreement(rule, clinic):
    X, y, _ = clinic
    fit = otr.BootstrapOTR(rule, n_bootstrap=20).fit(X, y)
    assert fit.verdict_ == "personalise"
    assert fit.held_out_ == otr.cross_val_value(rule, X, y)
    assert fit.agreement(X).mean() > 0.8
    assert not hasattr(fit, "coef_interval_")
    with pytest.raises(ValueError, match="needs a linear rule"):
        fit.decision_interval(X)


def test_a_tree_of_noise_is_unstable():
    study = otr.datasets.make_no_effect(500, random_state=0)
    fit = otr.BootstrapOTR(TreeOTRClassifier(penalty=0), n_bootstrap=20, n_repeats=1)
    assert fit.fit(study.X, study.A, study.Y).agreement(study.X).mean() < 0.8
    assert fit.verdict_ != "personalise"
