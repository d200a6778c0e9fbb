"""What a release pickled opens in every later one.

Each file holds ``(X, cases)``. A case is a fitted estimator, a target, and the decision values
and score that the release gave for them.
"""

import pickle
import re
import runpy
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_equal
from sklearn.base import clone
from sklearn.exceptions import InconsistentVersionWarning

from sklearn_otr import BootstrapOTR, PortableRule

STORED = Path(__file__).with_name("stored")
WRITER = runpy.run_path(str(STORED / "write.py"))
RELEASES = sorted(STORED.glob("*.pickle"))


@pytest.mark.parametrize("file", RELEASES, ids=lambda file: file.stem)
def test_stored_estimators_still_answer_alike(file):
    X, cases = pickle.loads(file.read_bytes())
    assert cases
    for estimator, y, decisions, score in cases:
        assert_allclose(estimator.decision_function(X), decisions)
        assert estimator.score(X, y) == pytest.approx(score)
        assert "Recommend" in str(estimator.summary())
        if isinstance(estimator, BootstrapOTR):
            assert estimator.decision_interval(X).shape == (*decisions.shape, 2)


@pytest.mark.parametrize(
    "file", sorted(STORED.glob("results/*.pickle")), ids=lambda file: file.stem
)
def test_stored_regimes_and_results_still_answer_alike(file):
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        stored = pickle.loads(file.read_bytes())
    X, (regime, y, score) = stored["X"], stored["regime"]
    assert regime.score(X, y) == pytest.approx(score)
    assert_allclose(stored["effects"][0].predict_interval(X), stored["effects"][1])
    assert stored["curve"][0].at(0.25).high == pytest.approx(stored["curve"][1])
    assert stored["value"][0].gain_over[0, 1].low == stored["value"][1]
    assert_allclose(stored["exported"][0].predict(X), stored["exported"][1])


def test_a_pickle_from_a_later_release_is_refused():
    state = BootstrapOTR().__getstate__()
    with pytest.raises(ValueError, match="later sklearn_otr"):
        BootstrapOTR().__setstate__(state | {"_pickle_format": state["_pickle_format"] + 1})


def skip_unless_scikit_learn_opens_them():
    if tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 9):
        pytest.skip("scikit-learn cannot open pickles from a later version of itself")


@pytest.fixture(params=sorted(STORED.glob("wrapped/*.pickle")), ids=lambda file: file.stem)
def wrapped(request):
    """Wrappers, users' models and results, which hold scikit-learn 1.9's own objects too."""
    skip_unless_scikit_learn_opens_them()
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        return pickle.loads(request.param.read_bytes())


def test_stored_wrappers_and_nuisance_models_still_answer_alike(wrapped):
    X = wrapped["X"]
    for estimator, y, decisions, score in wrapped["cases"].values():
        assert_allclose(estimator.decision_function(X), decisions)
        assert estimator.score(X, y) == pytest.approx(score)
        assert repr(clone(estimator)) == repr(estimator)
        assert_allclose(pickle.loads(pickle.dumps(estimator)).decision_function(X), decisions)
    bootstrap, y, *_ = wrapped["cases"]["bootstrap of a pipeline"]
    assert_allclose(bootstrap.decision_interval(X), wrapped["decision_interval"])
    assert_allclose(bootstrap.agreement(X), wrapped["agreement"])
    assert "Warning" in str(wrapped["cases"]["weak bootstrap"][0].summary())
    assert wrapped["unfitted"].fit(X, y).identified_


def test_stored_results_still_read_alike(wrapped):
    for result, text in (wrapped["value"], wrapped["summary"]):
        assert str(result) == text
    assert wrapped["study"].effect(wrapped["X"]).shape == (300,)
    assert len(wrapped["display"].plot().ax_.get_yticks()) == 2


@pytest.mark.parametrize(
    "file", sorted(STORED.glob("combined/*.pickle")), ids=lambda file: file.stem
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_stored_combinations_answer_alike_and_can_be_stored_again(file):
    skip_unless_scikit_learn_opens_them()
    inputs, cases = pickle.loads(file.read_bytes())
    for name, (stored, target, answers) in cases.items():
        assert answers, name
        # The stack's cosines are in single precision, whose last digit depends on the processor.
        close = partial(assert_allclose, atol=1e-6 if "stack" in name else 0)
        for item in (stored, pickle.loads(pickle.dumps(stored))):
            asked = WRITER["questions"](
                item, WRITER["table_for"](inputs, target), inputs["targets"][target]
            )
            for question, answer in answers.items():
                compare = close if np.asarray(answer).dtype.kind == "f" else assert_equal
                compare(asked[question](), answer, err_msg=f"{name}: {question}")
            assert_describes_itself(item)


@pytest.mark.parametrize("release", ["0.3.0", "0.4.0"])
def test_stored_exports_give_the_stored_arms(release):
    people, text = (
        pd.read_csv(STORED / f"rule-{release}.csv"),
        (STORED / f"rule-{release}.json").read_bytes(),
    )
    assert_equal(PortableRule.from_json(text).predict(people, "lot"), people.arm.to_numpy())
    assert people.arm.nunique() == 2


def assert_describes_itself(item):
    """A summary may be reworded, but must give the figures that the object holds."""
    is_fitted = hasattr(item, "fit") and hasattr(item, "summary")
    text = " ".join(str(item.summary() if is_fitted else item).split())
    numbers = np.array(re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", text.replace(",", "")), float)
    effects = getattr(item, "effects_", item)
    figures = [each.estimate for each in getattr(effects, "arm_values", {}).values()]
    if is_fitted and hasattr(item, "share_treated_") and 0 < list(item.shares_.values())[-1] < 1:
        figures.append(100 * list(item.shares_.values())[-1])
    if hasattr(item, "gain_over"):
        figures.append(item.value.estimate)
    for figure in figures:
        assert np.isclose(numbers, figure, rtol=0.02, atol=0.006).any(), (figure, text)
    if hasattr(item, "verdict_"):
        assert ("Verdict: personalise" in text) == (item.verdict_ == "personalise")
