"""Does the stacked rule claim only what is true, and does it agree with published results?"""

import numpy as np
import pandas as pd
from scipy.special import expit

import sklearn_otr as otr

from .support import forests, real
from .support.effect_designs import EFFECT_DESIGNS, Design
from .support.runner import Runner
from .support.tables import percent, publish

DESIGNS = {
    "strong": EFFECT_DESIGNS["softplus"],
    "weak": EFFECT_DESIGNS["weak line"],
    "none": Design(lambda x: 0 * x[0], lambda x: x[0] + np.abs(x[1])),
    "none, yes or no": Design(lambda x: 0 * x[0], lambda x: expit(x[0] - 1), is_binary=True),
    "follows risk, yes or no": EFFECT_DESIGNS["follows risk"],
}


def claims(design: str, n: int, _: str, rng: np.random.Generator) -> dict[str, float]:
    own = DESIGNS[design]
    fit = otr.BootstrapOTR(otr.StackedOTRClassifier()).fit(*own.study(n, rng))
    people, value, slope = (
        own.people(10_000, rng),
        fit.held_out_.value,
        fit.record_.calibration[1].slope,
    )
    truth = np.mean(own.baseline(people.T) + (fit.predict(people) - 0.5) * own.effect(people.T))
    X, A, Y = own.study(n, rng)
    fifths = np.array_split(own.effect(X.T)[np.argsort(fit.predict_effect(X))], 5)
    observed = otr.targeting_curve(fit, X, A, Y).calibration[1].observed
    return {
        "value": value.low <= truth <= value.high,
        "fifths": np.mean(
            [a.low <= b.mean() <= a.high for a, b in zip(observed, fifths, strict=True)]
        ),
        "one arm": fit.estimator_.share_treated_ in (0, 1),
        "personalise": fit.verdict_ == "personalise",
        "positive": slope.low > 0,
        "slope": slope.estimate,
    }


def confounded(_: str, n: int, __: str, rng: np.random.Generator) -> dict[str, float]:
    X = rng.standard_normal((n, 5))
    curved = np.abs(X[:, 0]) + np.sin(2 * X[:, 1]) + 0.5 * X[:, 2] * X[:, 3] - 0.8
    A = rng.random(n) < expit(0.8 * curved)
    rewards = otr.AIPW(propensity_model="auto", outcome_model="auto")
    found = otr.estimate_effects(
        X, A, A + curved + rng.standard_normal(n), rewards=rewards
    ).average[True]
    return vars(found) | {"covered": found.low <= 1 <= found.high}


def _published(runner: Runner) -> None:
    people = pd.read_csv(runner.data / "pension.csv.gz")
    X = people.drop(columns=["e401", "p401", "net_tfa", "db"])
    rewards = otr.AIPW(propensity_model="auto", outcome_model="auto")
    effect = otr.estimate_effects(X, people.e401, people.net_tfa, rewards=rewards).average[1]
    rows = [
        [
            "401(k): average effect",
            f"{effect.estimate:,.0f} (SE {effect.std_error:,.0f})",
            "8,074 (SE 1,179), published",
        ]
    ]
    trial, ours, theirs = real.insurance(runner.data), [], []
    for half in (np.arange(len(trial.X)) % 2 == side for side in (0, 1)):
        X, y, table = trial.X[half], trial.y[half], trial.numeric.X.to_numpy()
        scores = forests.econml(table[half], y["A"], y["Y"]).effect(table[~half])
        for found, priority in ((ours, otr.StackedOTRClassifier().fit(X, y)), (theirs, scores)):
            found.append(
                otr.targeting_curve(priority, trial.X[~half], trial.y[~half]).qini.estimate
            )
    rows.append(
        [
            "insurance: Qini on the other half",
            f"{np.mean(ours):.4f}",
            f"{np.mean(theirs):.4f}, EconML",
        ]
    )
    publish("stacked published", ["study", "stack", "other"], rows, runner.write)


def main() -> None:
    runner, rows = Runner.from_command_line(__doc__), []
    for design in list(DESIGNS)[: 1 if runner.quick else None]:
        runs = runner.cell(claims, design, 300 if runner.quick else 1000, "", 100)
        shares = [
            percent(runs[name])
            for name in ("value", "fifths", "one arm", "personalise", "positive")
        ]
        rows.append([design, *shares, f"{runs.slope.mean():.2f}" if design == "strong" else ""])
    header = [
        "signal",
        "value covers",
        "fifths cover",
        "one arm",
        '"personalise"',
        "slope above 0",
        "mean slope",
    ]
    publish("stacked claims", header, rows, runner.write)
    runs = runner.cell(confounded, "curved", 2000, "", 200)
    row = [percent(runs.covered), f"{runs.estimate.mean() - 1:.3f}", f"{runs.std_error.mean():.3f}"]
    publish("stacked confounding", ["coverage, %", "bias", "standard error"], [row], runner.write)
    if runner.data:
        _published(runner)


if __name__ == "__main__":
    main()
