"""Budgets with more arms, with stages and on curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import sklearn_otr as otr

PRICES = {0: 0, 1: 1, 2: 2.5}


@pytest.mark.parametrize("spend", [0.1, 0.5, 1.5])
def test_a_curve_of_three_arms_allocates_as_a_linear_program(spend):
    study = otr.datasets.make_three_arms(300, random_state=0)
    benefit = study.effect(study.X)
    curve = otr.targeting_curve(
        benefit,
        study.X,
        study.A,
        study.Y,
        propensity=study.propensity,
        prices=PRICES,
        rewards="ipw",
    )
    limits = np.vstack([np.kron(np.eye(300), [1, 1]), np.tile([1, 2.5], 300)])
    best = linprog(-benefit[:, 1:].ravel(), limits, [*[1] * 300, 300 * spend]).x.reshape(-1, 2)
    rewards = 3 * study.Y[:, None] * np.eye(3)[study.A]
    assert curve.at(spend).estimate == pytest.approx(
        np.sum(best * (rewards[:, 1:] - rewards[:, :1])) / 300
    )
    assert_allclose(curve.shares[np.isclose(curve.spend, spend)][0, 1:], best.mean(axis=0))
    assert curve.autoc is None


def test_beating_a_lottery_that_hands_out_a_worse_arm_is_not_personalising():
    rng = np.random.default_rng(0)
    X, A = rng.normal(size=(3000, 2)), rng.integers(3, size=3000)
    Y = np.array([0, 1, 0.2])[A] + rng.normal(size=3000)
    found = otr.cross_val_value(otr.QLearningOTRClassifier(budget=0.3), X, A, Y)
    over_the_mix = found.gain_over[0].estimate - 0.3 * (
        found.gain_over[0].estimate - found.gain_over[1].estimate
    )
    assert found.gain_over_untargeted.estimate == pytest.approx(over_the_mix)
    assert found.gain_over_untargeted.low < 0


@pytest.mark.parametrize("kind", [otr.AdaptiveOTRClassifier, otr.TreeOTRClassifier])
def test_a_later_budget_holds_for_those_who_follow_the_regime(kind):
    rng, n = np.random.default_rng(0), 3000
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=["early", "late"])
    A = pd.DataFrame(rng.integers(2, size=(n, 2)), columns=["first", "second"])
    Y = 0.5 * A["first"] + A.second * (3 * A["first"] - 1) + rng.normal(size=n)
    regime = otr.SequentialOTR(
        [("first", kind(), ["early"]), ("second", kind(budget=0.3), ["late"])]
    )
    found = otr.cross_val_value(regime, X, A, Y, cv=3)
    assert found.shares_by_stage["second"][1] == pytest.approx(0.3, abs=0.01)
    assert found.value.estimate == pytest.approx(0.5 + 0.3 * 2, abs=0.15)
