"""A simulated trial with text labels and mixed column types, where less pain is better."""

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sklearn_otr import BootstrapOTR, SmoothOTRClassifier

rng, n = np.random.default_rng(0), 1500
X = pd.DataFrame(
    {
        "age": rng.integers(30, 80, n),
        "smoker": rng.random(n) < 0.3,
        "stage": rng.choice(["early", "late"], n),
    }
)
arm = rng.choice(["drug", "placebo"], n)
# The drug helps those under 50, or under 65 at a late stage.
relief = (50 - X.age + 15 * (X.stage == "late")) / 10
pain = 5 + X.smoker - relief * (arm == "drug") + rng.normal(size=n)

pipeline = make_pipeline(
    make_column_transformer(
        (OneHotEncoder(drop="first", sparse_output=False), ["stage"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    ),
    SmoothOTRClassifier(control="placebo", greater_is_better=False, anchor="age"),
).set_output(transform="pandas")
result = BootstrapOTR(pipeline).fit(X, arm, pain)
print(result.summary(), end="\n\n")

patients = pd.DataFrame({"age": [35, 50, 75], "smoker": False, "stage": "early"})
print(patients.assign(arm=result.predict(patients), agreement=result.agreement(patients)))
