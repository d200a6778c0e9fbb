import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import softmax

from sklearn_otr import datasets
from sklearn_otr._numerics.design import whiten
from sklearn_otr._solver.objective import with_unit_slopes
from sklearn_otr._solver.proximal import maximise
from sklearn_otr._solver.softmax import SoftBudget, SoftmaxObjective

STUDY = datasets.make_three_arms(500, random_state=0)
DESIGN = whiten(STUDY.X, np.full(500, 1 / 500))
GAINS = np.vstack([STUDY.effect(STUDY.X).T[1:], np.ones(500)])[None] / 500
START = with_unit_slopes(DESIGN, np.array([[0.3, 1, -1, -1, 0.2, -1, -0.5, 1]]))
OBJECTIVES = [
    SoftmaxObjective(DESIGN, 3, 0.4),
    SoftmaxObjective(DESIGN, 3, 0.4, constraint=SoftBudget(np.array([0, 0.5, 1]), 0.2, 0.3)),
]


def test_the_value_is_the_softmax_formula():
    objective = OBJECTIVES[0]
    chances = softmax(objective.arm_rules(START)[0] @ DESIGN.matrix / (0.6 * 0.4), axis=0)
    assert objective.value(START, GAINS)[0] == pytest.approx(np.sum(chances[1:] * GAINS[0, :2]))


@pytest.mark.parametrize("prices", [[0, 1], [1, 0], [0.5, 0, 1]])
def test_a_budget_charges_for_the_softmax_spend_under_any_weights(prices):
    rng, others = np.random.default_rng(0), len(prices) - 1
    budget = SoftBudget(np.array(prices, float), 0.2, 0.3)
    objective = SoftmaxObjective(DESIGN, len(prices), 0.4, constraint=budget)
    theta, gains = (
        rng.normal(size=(3, 4 * others)),
        rng.exponential(size=(2, others + 1, 500)) / 500,
    )
    chances = softmax(objective.arm_rules(theta) @ DESIGN.matrix / (0.6 * 0.4), axis=1)
    spend = np.einsum("rai,a,si->sr", chances, prices, gains[:, -1])
    values = np.einsum("rai,sai->sr", chances[:, 1:], gains[:, :-1]) - budget.charge(spend)
    assert_allclose(objective.values_under(theta, gains), values)
    assert_allclose(objective.value(theta[:2], gains), values.diagonal())
    numeric = optimize.approx_fprime(
        theta[0], lambda each: objective.value(each[None], gains[:1])[0]
    )
    assert_allclose(objective.gradient(theta[:1], gains[:1])[0], numeric, atol=1e-5)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_gradient_matches_differences(objective):
    numeric = optimize.approx_fprime(START[0], lambda theta: objective.value(theta[None], GAINS)[0])
    assert_allclose(objective.gradient(START, GAINS)[0], numeric, atol=1e-5)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_ascent_reaches_scipys_maximum(objective):
    def loss(theta):
        return -objective.value(with_unit_slopes(DESIGN, theta[None]), GAINS)[0]

    ascent = maximise(objective, START, GAINS, tol=1e-7, max_iter=100)
    assert ascent.converged[0]
    assert loss(ascent.theta[0]) == pytest.approx(optimize.minimize(loss, START[0]).fun, abs=1e-7)
