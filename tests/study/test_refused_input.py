"""Bad input gets an error that names the argument, the cause and the remedy."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from sklearn_otr import AIPW, BootstrapOTR, SmoothOTRClassifier, datasets, make_target

STUDY = datasets.make_paper_setting(1, 100, random_state=0)
X, A, Y = STUDY.X, STUDY.A, STUDY.Y
TEXT = np.where(A, "drug", "placebo")
TWO = np.arange(100) < 2
DAYS, DIGITS = pd.date_range("2020", periods=100), list(map(str, range(100)))


def with_holes(values, hole):
    return [hole, hole, *values[2:]]


BAD_DATA = {
    "has 2 infinite": {"X": np.where(TWO[:, None], np.inf, X)},
    "Y has 2 missing.*missing_model": {"Y": np.where(TWO, np.nan, Y)},
    "Y has 2 missing.*Drop": {"Y": np.where(TWO, np.inf, Y)},
    "Y has 2 missing": {"Y": np.ma.array(Y, mask=TWO)},
    "A has 2 missing": {"A": with_holes(TEXT, np.nan)},
    "A has 2 missing .NaN": {"A": pd.Series(with_holes(TEXT, None), dtype="string")},
    "groups has 2 missing": {"groups": pd.Categorical(with_holes(TEXT, None))},
    "X has 100, A has 100, Y has 99": {"Y": Y[1:]},
    "indexes of X and Y disagree.*loc": {"X": pd.DataFrame(X), "Y": pd.Series(Y)[::-1]},
    "'when' holds dates.*days since": {"X": pd.DataFrame({"when": DAYS})},
    "'when' holds dates as text.*2020-01-01": {"X": pl.DataFrame({"when": list(DAYS.astype(str))})},
    "'dose' holds numbers stored as text.*'1,5'": {"X": pd.DataFrame({"dose": ["1,5", "2"] * 50})},
    "'crp' holds numbers.*'<5'": {"X": pd.DataFrame({"crp": with_holes(DIGITS, "<5")})},
    "'age' holds numbers.*'n/a'": {"X": pd.DataFrame({"age": with_holes(DIGITS, "n/a")})},
    "'id' has 100 different.*at most 200": {"X": pd.DataFrame({"id": np.char.add("p", DIGITS)})},
    "'site'.*'Drug '.*only in case or spaces": {
        "X": pd.DataFrame({"site": with_holes(TEXT, "Drug ")})
    },
    "X must be two-dimensional": {"X": Y},
    "only one arm, 'drug'": {"A": ["drug"] * 100},
    "'Drug ', 'drug', 'placebo'": {"A": with_holes(TEXT, "Drug ")},
    "all numbers or all text": {"A": with_holes(A.tolist(), "1")},
    "Y has two values.*swapped": {"A": Y, "Y": A},
    "Y must be numeric.*swapped": {"A": Y, "Y": TEXT},
    "True and False by comparing": {"Y": TEXT},
    "propensity other than 0.5.*control=": {"A": TEXT, "propensity": 0.6},
    "strictly between 0 and 1, but 2 of": {"propensity": np.where(TWO, 1, 0.5)},
    "strictly between 0 and 1, but 100 of": {"propensity": 0},
    "one-dimensional.*make_target": {"A": np.column_stack([A, Y]), "Y": None},
    "Y is missing.*make_target": {"Y": None},
    "Y is given twice": {"A": make_target(A, Y)},
    "Arm 1 of A has too few rows: 2": {"A": TWO * 1},
    "single cluster": {"groups": A},
    "sample_weight has 2 negative": {"sample_weight": np.where(TWO, -1, 1)},
    "zero for every row": {"sample_weight": np.zeros(100)},
    "event must be boolean": {"Y": abs(Y), "event": A + 1},
}


@pytest.mark.parametrize("message", BAD_DATA)
@pytest.mark.parametrize("estimator", [SmoothOTRClassifier, BootstrapOTR])
def test_bad_data(estimator, message):
    unfitted = estimator()
    with pytest.raises(ValueError, match=message):
        unfitted.fit(**{"X": X, "A": A, "Y": Y} | BAD_DATA[message])
    assert vars(unfitted) == vars(estimator())


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"control": "Placebo"}, "control='Placebo' is not a label.*'placebo'"),
        ({"treatment_cost": 1}, "treatment_cost.*control="),
        ({"avoid_overtreatment": True}, "avoid_overtreatment.*control="),
        ({"anchor": "height"}, "anchor asks for 'height'.*'age'"),
        ({"anchor": 2}, "anchor asks for 2"),
        ({"anchor": "one"}, "anchor='one' is a constant"),
        ({"kernel": "box"}, "kernel='box'.*'gaussian'"),
        ({"bandwidth_constant": float("nan")}, "bandwidth_constant=nan"),
        ({"l1_penalty": -1}, "l1_penalty=-1"),
        ({"l1_penalty": "cv"}, "'auto', or a number"),
        ({"greater_is_better": "no"}, "True or False"),
        ({"n_starts": 0}, "n_starts=0"),
        ({"rewards": AIPW}, "rewards=.*AIPW"),
        ({"rewards": AIPW(clip=0.5)}, "clip=0.5"),
        ({"rewards": AIPW(outcome_model="ridge")}, "outcome_model='ridge' is not"),
        ({"random_state": -1}, "random_state=-1"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(ValueError, match=message):
        SmoothOTRClassifier(**parameters).fit(pd.DataFrame({"age": X[:, 0], "one": 1}), TEXT, Y)


@pytest.mark.parametrize("names", [["a", "b", "c"], [0, 1, 2]])
def test_reordered_columns_at_predict(names):
    table = pd.DataFrame(X, columns=names)
    with pytest.raises(ValueError, match="another order"):
        SmoothOTRClassifier().fit(table, A, Y).predict(table[names[::-1]])


def test_lost_column_names_at_predict_warn():
    rule = SmoothOTRClassifier().fit(pd.DataFrame(X, columns=list("abc")), A, Y)
    with pytest.warns(UserWarning, match="feature names"):
        rule.predict(X)


def test_score_refuses_one_arm_and_unknown_arms():
    rule = SmoothOTRClassifier().fit(X, A, Y)
    with pytest.raises(ValueError, match="TreatmentKFold"):
        rule.score(X[A == 1], A[A == 1], Y[A == 1])
    with pytest.raises(ValueError, match="not the arms"):
        rule.score(X, TEXT, Y)
