"""Do text, gaps and missing outcomes cost time or validity?"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor
from threadpoolctl import threadpool_limits

import sklearn_otr as otr

from .support.runner import Runner
from .support.tables import percent, publish
from .support.timing import peak_bytes, seconds

METHODS = {
    '`missing_model="auto"`': {"missing_model": "auto"},
    "wrong outcome model": {"missing_model": "auto", "outcome_model": DummyRegressor()},
    "wrong missing model": {"missing_model": DummyClassifier()},
    "complete cases": {},
}


def missing(design: str, n: int, method: str, rng: np.random.Generator) -> dict[str, float]:
    """The effect is ``0.3 + slope * x0``. A quarter are lost, the treated with high x0 most."""
    X, A, slope = rng.standard_normal((n, 3)), rng.integers(2, size=n), float(design)
    Y = X[:, 1] + 0.5 * X[:, 0] + A * (0.3 + slope * X[:, 0]) + rng.standard_normal(n)
    is_seen = rng.random(n) < expit(1.5 - A * (0.6 + 0.8 * X[:, 0]))
    rows = is_seen | bool(METHODS[method])
    data, rewards = (
        (X[rows], A[rows], np.where(is_seen, Y, np.nan)[rows]),
        otr.AIPW(**METHODS[method]),
    )
    average = otr.evaluate_policy(1, *data, rewards=rewards).gain_over_treat_none
    rule, people = otr.QLearningOTRClassifier(rewards=rewards), rng.standard_normal((20_000, 3))
    value = otr.cross_val_value(rule, *data, cv=3, n_repeats=1, random_state=rng).value
    truth = np.mean(rule.fit(*data).predict(people) * (0.3 + slope * people[:, 0]))
    return {
        "effect": average.estimate - 0.3,
        "effect covered": average.low <= 0.3 <= average.high,
        "value": value.estimate - truth,
        "value covered": value.low <= truth <= value.high,
    }


def with_text(n: int, signal: float) -> tuple[pd.DataFrame, np.ndarray]:
    rng = np.random.default_rng(0)
    X = pd.DataFrame({f"text {at}": rng.choice(list("abcdefg")[: 3 + at], n) for at in range(5)})
    X["age"], A = rng.normal(size=n), rng.integers(2, size=n)
    Y = signal * A * (X.age + (X["text 0"] == "a")) + rng.standard_normal(n)
    return X, otr.make_target(A, Y)


def speed(runner: Runner) -> None:
    shrink, rows = 20 if runner.quick else 1, []
    estimators = {
        "adaptive": otr.AdaptiveOTRClassifier(),
        "smoothed": otr.SmoothOTRClassifier(),
        "`BootstrapOTR`, adaptive": otr.BootstrapOTR(otr.AdaptiveOTRClassifier(), n_bootstrap=100),
    }
    for name, estimator in estimators.items():
        row, same = [name], []
        for signal in (1.0, 0.1, 0.0):
            X, y = with_text(10_000 // shrink, signal)
            tables = X, pd.get_dummies(X, drop_first=True).astype(float)
            text, dummies = seconds(
                *(partial(estimator.fit, each, y) for each in tables), repeats=3
            )
            same.append(otr.match_ratio(*(estimator.fit(each, y).predict(each) for each in tables)))
            row.append(f"{text / dummies:.2f}")
        rows.append([*row, f"{100 * min(same):.1f}"])
    header = [
        "time with text over dummies",
        "strong signal",
        "weak",
        "none",
        "% given the same arm",
    ]
    publish("text speed", header, rows, runner.write)
    jobs = {
        n: partial(otr.AdaptiveOTRClassifier().fit, *with_text(n // shrink, 0.1))
        for n in (100_000, 1_000_000)
    }
    rows = [
        [f"{n:,}", f"{seconds(job, repeats=3)[0]:.2f}", f"{peak_bytes(job) / 1e6:.0f}"]
        for n, job in jobs.items()
    ]
    publish(
        "text scaling", ["rows", "adaptive fit (s)", "peak extra memory (MB)"], rows, runner.write
    )


def main(runner: Runner) -> None:
    cells = [("0.5", method) for method in METHODS] + [
        (slope, next(iter(METHODS))) for slope in ("0.1", "0")
    ]
    rows = [
        [
            slope,
            method,
            *(
                f"{runs[key].mean():z.3f} ({percent(runs[f'{key} covered'])})"
                for key in ("effect", "value")
            ),
        ]
        for slope, method in cells
        for runs in [runner.cell(missing, slope, 1500, method, 600)]
    ]
    header = ["slope of the effect", "analysis", "average effect: bias (covered)", "held-out value"]
    publish("missing outcomes", header, rows, runner.write)


if __name__ == "__main__":
    options = Runner.from_command_line(__doc__)
    warnings.simplefilter("ignore", UserWarning)
    with threadpool_limits(1):
        speed(options)
    main(options)
