"""What a release pickled opens in every later one.

Each file holds ``(X, cases)``. A case is a fitted estimator, a target, and the decision values
and score that the release gave for them.
"""

import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from sklearn_otr import BootstrapOTR

RELEASES = sorted(Path(__file__).with_name("stored").glob("*.pickle"))


@pytest.mark.parametrize("file", RELEASES, ids=lambda file: file.stem)
def test_stored_estimators_still_answer_alike(file):
    X, cases = pickle.loads(file.read_bytes())
    assert cases
    for estimator, y, decisions, score in cases:
        assert_allclose(estimator.decision_function(X), decisions)
        assert estimator.score(X, y) == pytest.approx(score)
        assert "Recommend" in str(estimator.summary())
        if isinstance(estimator, BootstrapOTR):
            assert estimator.decision_interval(X).shape == (len(X), 2)
