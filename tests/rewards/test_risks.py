"""Intervals for yes-or-no outcomes, against SciPy's and against simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_otr as otr

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_otr.FewEventsWarning")


def table(events, sizes):
    A = np.repeat([0, 1], sizes)
    Y = np.concatenate([np.arange(size) < count for count, size in zip(events, sizes, strict=True)])
    return np.ones((len(A), 1)), A, Y


@pytest.mark.parametrize("rewards", ["aipw", "ipw"])
@pytest.mark.parametrize(
    ("events", "sizes"),
    [((60, 0), (200, 200)), ((0, 0), (150, 90)), ((48, 56), (80, 70)), ((3, 40), (900, 40))],
)
def test_a_constant_column_gives_wilsons_and_newcombes_limits(events, sizes, rewards):
    effects = otr.estimate_effects(*table(events, sizes), rewards=rewards)
    risks = np.divide(events, sizes)
    wilson = np.array(
        [
            stats.binomtest(*each).proportion_ci(method="wilson")
            for each in zip(events, sizes, strict=True)
        ]
    )
    assert_allclose(
        [(each.low, each.high) for each in effects.arm_values.values()], wilson, atol=1e-3
    )
    margins = np.abs(wilson - risks[:, None])
    newcombe = np.diff(risks) + np.hypot(margins[1], margins[0][::-1]) * [-1, 1]
    assert_allclose([effects.average[1].low, effects.average[1].high], newcombe, atol=1e-3)
    assert "nan" not in str(effects) + str(effects.ratio[1])


def test_any_coding_of_two_values_is_a_risk():
    X, A, Y = table((9, 0), (50, 50))
    plain, scaled = (otr.estimate_effects(X, A, each).arm_values[1] for each in (Y, 3 + 10 * Y))
    assert_allclose([scaled.low, scaled.high], [3, 3 + 10 * plain.high])


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.integers(0, 999), st.sampled_from([0.02, 0.5, 0.97]), st.sampled_from([0.03, 0.99]))
def test_no_limit_leaves_its_range(seed, first, second):
    rng = np.random.default_rng(seed)
    X, A = rng.normal(size=(60, 2)), np.arange(60) % 2
    Y = rng.random(60) < np.where(A, first, second)
    fit = otr.BootstrapOTR(otr.QLearningOTRClassifier(), n_bootstrap=9, n_repeats=2).fit(X, A, Y)
    for value in (*fit.effects_.arm_values.values(), fit.held_out_.value):
        assert 0 <= value.low <= value.estimate <= value.high <= 1
    assert 0 <= fit.value_interval_[0] <= fit.value_interval_[1] <= 1
    frame = otr.subgroup_effects(X, A, Y).to_frame().query("std_error < 9")
    assert frame.low.min() >= -1
    assert frame.high.max() <= 1
    assert "nan" not in str(fit.summary(details=True))


def test_a_mean_survival_time_stays_below_its_horizon():
    time = np.where(np.arange(80) < 1, 1.0, 9.0)
    study = np.ones((80, 1)), np.arange(80) % 2, time
    values = otr.estimate_effects(*study, event=time < 9, rewards=otr.AIPW(horizon=5)).arm_values
    assert max(each.high for each in values.values()) == 5


@pytest.mark.parametrize("revenue", [False, True])
def test_randomising_within_clusters_keeps_its_precision(revenue):
    rng, groups, found = np.random.default_rng(0), np.arange(1600) // 40, []
    for _ in range(60):
        A, Y = rng.integers(2, size=1600), rng.random(1600) < rng.uniform(0, 0.8, 40)[groups]
        Y = Y * rng.uniform(1, 3, 1600) if revenue else Y
        effect = otr.estimate_effects(np.ones((1600, 1)), A, Y, groups=groups).average[1]
        found.append([effect.estimate, effect.std_error])
    estimates, errors = np.transpose(found)
    assert errors.mean() / estimates.std() == pytest.approx(1, abs=0.2)


def test_a_subgroup_without_events_gets_newcombes_interval():
    rng, A = np.random.default_rng(1), np.arange(800) % 2
    X = pd.DataFrame({"risk": np.repeat(["low", "high"], [200, 600])})
    found = otr.subgroup_effects(X, A, (rng.random(800) < 0.4) & (X.risk == "high"), by=["risk"])
    limit = stats.binomtest(0, 100).proportion_ci(method="wilson").high
    effect = found.effects["risk"]["low"][1]
    assert_allclose([effect.low, effect.high], [-limit, limit], rtol=0.05)


@pytest.mark.filterwarnings("ignore::sklearn_otr.PositivityWarning")
@pytest.mark.parametrize("lost", ["a", "c"])
def test_a_level_with_no_outcome_in_one_arm_has_no_interval(lost):
    rng = np.random.default_rng(0)
    site, A = rng.choice(["a", "b", "c"], 900), rng.integers(2, size=900)
    Y = np.where((site == lost) & (A == 1), np.nan, 5 * (site == lost) + rng.normal(size=900))
    X = pd.DataFrame({"site": site, "age": rng.normal(size=900)})
    effects = otr.estimate_effects(X, A, Y, rewards=otr.AIPW(missing_model="auto"))
    assert effects.modifiers[1]["site=c"].std_error == np.inf
    assert effects.heterogeneity_p_value > 0.01


def test_a_row_that_carries_the_variance_by_its_weight_is_named(data):
    weight = np.ones(400)
    weight[[0, 17]] = 0, 200
    with pytest.warns(otr.PositivityWarning, match=r"positions \[17\] carry"):
        otr.evaluate_policy(1, *data, sample_weight=weight)
