import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_otr as otr


@pytest.fixture(scope="module")
def trial():
    rng, n = np.random.default_rng(0), 900
    X = pd.DataFrame(
        {"site": rng.choice(["north", "south", "west"], n), "age": rng.normal(50, 9, n)}
    )
    X["age"] = X.age.round().mask(np.arange(n) < 60)
    X["rare"], A = np.arange(n) < 6, rng.integers(2, size=n)
    Y = A * (X.site == "west") + rng.uniform(-2, 2, n)
    return X, otr.make_target(A, Y, propensity=0.5), 2 * (2 * A - 1) * Y.to_numpy()


def test_effects_and_interactions_match_a_robust_regression(trial):
    X, y, scores = trial
    found, design = (
        otr.subgroup_effects(X, y, rewards="ipw"),
        pd.get_dummies(X.site).to_numpy(float),
    )
    projector = np.linalg.pinv(design)
    residual = scores - design @ projector @ scores
    variances = projector**2 @ (residual**2 / (1 - np.diag(design @ projector)))
    own = [(each[1].estimate, each[1].std_error ** 2) for each in found.effects["site"].values()]
    assert_allclose(np.transpose(own), [projector @ scores, variances])
    terms = (projector[1:] - projector[0]) * (scores - scores.mean())
    share = terms.sum(axis=1) @ np.linalg.solve(terms @ terms.T, terms.sum(axis=1)) / len(X)
    assert found.p_values["site"] == pytest.approx(
        stats.beta.sf(share, 1, len(X) / 2 - 1), rel=1e-5
    )
    assert found.counts["site"] == pd.crosstab(X.site, y["A"]).to_dict("index")


def test_the_default_groups_and_holms_correction(trial):
    X, y, _ = trial
    found = otr.subgroup_effects(X, y)
    assert list(found.counts) == [*X, "predicted outcome"]
    sizes = [sum(each.values()) for each in found.counts["age"].values()]
    assert_allclose(sizes, [210, 210, 210, 210, 60], atol=35)
    assert list(found.counts["age"])[-1] == "missing"
    assert found.effects["rare"][1][1].high == np.inf
    assert np.isnan(found.p_values["rare"])
    tested = pd.Series(found.p_values).dropna().sort_values()
    holm = (tested * [3, 2, 1]).cummax().clip(upper=1)
    assert_allclose([found.adjusted_p_values[name] for name in tested.index], holm)
    assert (
        found.to_frame().loc[("site", "west", 1), "estimate"]
        == found.effects["site"]["west"][1].estimate
    )
    assert "too few" in str(found)


def test_predicted_outcomes_do_not_use_the_persons_own():
    rng = np.random.default_rng(0)
    X, A, Y = rng.normal(size=(2000, 60)), rng.integers(2, size=2000), rng.normal(size=2000)
    found = otr.subgroup_effects(X, A, Y)
    assert found.p_values["predicted outcome"] > 0.01
    assert all(abs(each[1].estimate) < 0.25 for each in found.effects["predicted outcome"].values())


def test_given_labels_must_be_one_for_each_row(trial):
    X, y, _ = trial
    with pytest.raises(ValueError, match="one label for each of the 900"):
        otr.subgroup_effects(X, y, by={"half": [0, 1]})


def test_an_identifier_is_refused_before_it_has_a_mask_for_each_label(peak_bytes):
    n = 10_000
    study, by = otr.datasets.make_no_effect(n, 3, random_state=0), {"id": np.arange(n).astype(str)}

    def refuse():
        with pytest.raises(ValueError, match=r"by\['id'\] has 10,000 labels\. Merge"):
            otr.subgroup_effects(study.X, study.A, study.Y, by=by)

    assert peak_bytes(refuse) < n * n / 10


def test_the_effect_among_those_recommended_is_their_mean_score(trial):
    X, y, scores = trial
    treat = (X.site == "west").to_numpy()
    found = otr.evaluate_policy(treat * 1, X, y, rewards="ipw").effect_among
    for arm, own in enumerate((scores[~treat], scores[treat])):
        assert_allclose(
            [found[arm][1].estimate, found[arm][1].std_error], [own.mean(), stats.sem(own)]
        )


def test_rules_are_compared_on_the_same_folds_and_rewards(trial):
    X, y, scores = trial
    nobody = otr.TreeOTRClassifier(budget=0, rewards="ipw")
    rules = {"nobody": nobody, "tree": otr.TreeOTRClassifier(1, treatment_cost=0, rewards="ipw")}
    found = otr.compare_rules(rules, X, y, n_repeats=1)
    gain = found.difference("nobody", "tree")
    assert gain.estimate == pytest.approx(found.values["tree"].gain_over_treat_none.estimate)
    assert gain.low < np.mean(scores * (X.site == "west")) < gain.high
    assert found.difference("tree", "nobody").high == pytest.approx(-gain.low)
    assert "tree over nobody" in str(found)
    with pytest.raises(ValueError, match="disagree on treatment_cost"):
        otr.compare_rules(rules | {"dear": otr.TreeOTRClassifier(treatment_cost=1)}, X, y)
