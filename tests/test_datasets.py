from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklearn_otr import IPW, datasets, evaluate_policy

GENERATORS = [
    *(partial(datasets.make_paper_setting, setting) for setting in range(1, 6)),
    datasets.make_curved_effect,
    datasets.make_no_effect,
    datasets.make_observational,
    datasets.make_binary_outcome,
    datasets.make_survival,
    partial(datasets.make_many_covariates, n_features=5),
]


@pytest.mark.parametrize("make", GENERATORS)
def test_the_stated_truth_is_that_of_the_simulated_people(make):
    study = make(n_samples=300_000, random_state=0)
    rewards, best = IPW(horizon=None if study.event is None else 3), study.best_arm(study.X)
    result = evaluate_policy(
        best,
        study.X,
        study.A,
        study.Y,
        event=study.event,
        propensity=study.propensity,
        rewards=rewards,
    )
    assert abs(result.value.estimate - study.value) < 3.5 * result.value.std_error
    gain = result.gain_over_treat_none
    assert abs(gain.estimate - study.regret(study.X, 0 * best)) <= 3.5 * gain.std_error
    assert_array_equal(study.effect(study.X) > 0, best)


@pytest.mark.parametrize("effect", ["linear", "curved", "none"])
def test_the_truth_of_three_arms_is_that_of_the_simulated_people(effect):
    study = datasets.make_three_arms(300_000, effect=effect, random_state=0)
    best = study.best_arm(study.X)
    assert 3 * np.mean(study.Y * (best == study.A)) == pytest.approx(study.value, abs=0.02)
    assert study.regret(study.X, best) == 0


def test_true_values_of_the_papers_settings():
    values = [datasets.make_paper_setting(setting, 1).value for setting in range(1, 6)]
    assert values == pytest.approx([1.140, 0.934, 1.930, 0.678, 0.730], abs=0.002)


def test_a_seed_repeats_a_study_and_a_generator_moves_on():
    first, again = (datasets.make_curved_effect(5, random_state=1).Y for _ in range(2))
    assert_array_equal(first, again)
    rng = np.random.default_rng(0)
    first, second = (datasets.make_curved_effect(5, random_state=rng).Y for _ in range(2))
    assert (first != second).all()
