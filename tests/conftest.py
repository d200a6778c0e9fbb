import os
import tracemalloc

import pandas as pd
import pytest
from hypothesis import settings
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from sklearn_otr import datasets

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _leave_the_cores_to_the_test_workers():
    with threadpool_limits(1):
        yield


@pytest.fixture
def study():
    return datasets.make_paper_setting(1, 400, random_state=0)


@pytest.fixture
def data(study):
    return study.X, study.A, study.Y


@pytest.fixture
def frame(study):
    return pd.DataFrame(study.X, columns=["age", "weight", "cd4"])


@pytest.fixture(scope="session")
def nsw():
    from causaldata import nsw_mixtape

    return nsw_mixtape.load_pandas().data


@pytest.fixture
def peak_bytes():
    def measure(function, *args, **options):
        tracemalloc.start()
        try:
            function(*args, **options)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    return measure


@pytest.fixture
def skip_unless_scikit_learn_reads_polars():
    def skip(table):
        if not hasattr(StandardScaler().fit(table[["age"]]), "feature_names_in_"):
            pytest.skip("this scikit-learn cannot read the column names of this polars")

    return skip


@pytest.fixture(scope="session")
def needs():
    """Skip a test that lacks a server or a browser, unless this is CI, which must have them."""

    def check(is_here, what):
        if not is_here:
            (pytest.fail if os.environ.get("SKLEARN_OTR_CI") else pytest.skip)(f"needs {what}")

    return check
