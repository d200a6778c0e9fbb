"""Do budgeted rules spend well, and do targeting curves cover?"""

from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog, minimize_scalar
from scipy.special import ndtri

import sklearn_otr as otr
from sklearn_otr import datasets

from .support.runner import Runner
from .support.tables import percent, publish
from .support.weak_designs import population, weak_trial

RULES = {
    "smoothed": otr.SmoothOTRClassifier,
    "adaptive": otr.AdaptiveOTRClassifier,
    "Q-learning": otr.QLearningOTRClassifier,
}
PRICES = np.array([0, 1, 2.5])
SPENDS = (0.05, 0.2, 0.5, 1.0, 2.0)
WEAK = "0.2 + 0.25 z, 3 normal"


def _study(design: str, n: int, rng: np.random.Generator) -> datasets.SimulatedStudy:
    if design == "curved":
        return datasets.make_curved_effect(n, random_state=rng)
    return weak_trial(design, n, rng)


def tenth(design: str, n: int, _: str, rng: np.random.Generator) -> dict[str, float]:
    """Gains for new people when a tenth may be treated."""
    study, people = _study(design, n, rng), rng.standard_normal((20_000, 3))
    effect, data = study.effect(people), (study.X, study.A, study.Y)
    moved = otr.SmoothOTRClassifier().fit(*data).decision_function(people)
    arms = {name: rule(budget=0.1).fit(*data).allocate(people) for name, rule in RULES.items()}
    arms |= {"threshold moved": moved > np.quantile(moved, 0.9), "lottery": 0.1}
    arms["best possible"] = effect > np.quantile(effect, 0.9)
    return {name: np.mean(effect * treat) for name, treat in arms.items()}


def priced(budget: str, n: int, _: str, rng: np.random.Generator) -> dict[str, float]:
    study, people = datasets.make_three_arms(n, random_state=rng), rng.standard_normal((3000, 3))
    effect, count = study.effect(people), len(people)
    limits = sparse.vstack(
        [sparse.kron(sparse.eye(count), np.ones((1, 2))), np.tile(PRICES[1:], (1, count))]
    )
    best = linprog(-effect[:, 1:].ravel(), limits, np.append(np.ones(count), float(budget) * count))
    options = {"budget": float(budget), "prices": dict(enumerate(PRICES))}
    fits = {name: rule(**options).fit(study.X, study.A, study.Y) for name, rule in RULES.items()}
    run = {
        name: np.choose(fit.allocate(people), effect.T).sum() / count for name, fit in fits.items()
    }
    return run | {"best possible": -best.fun / count}


def best_line() -> tuple[np.ndarray, float]:
    """Return the curved design's best linear rule for a tenth, and its value, by quadrature.

    The effect and the best rule depend on ``X`` through two directions alone.
    """
    study = datasets.make_curved_effect(1, random_state=0)
    plane = np.linalg.qr(np.column_stack([study.coef, [-0.3, 0.5, 0]]))[0]
    across, weights = np.polynomial.hermite_e.hermegauss(150)
    cut = ndtri(0.9)
    along = cut + (np.arange(1000) + 0.5) * 0.008
    mass = np.outer(np.exp(-(along**2) / 2) * 0.008, weights) / (2 * np.pi)
    grid = np.stack(np.meshgrid(along, across, indexing="ij"), axis=-1).reshape(-1, 2)

    def axes(angle: float) -> np.ndarray:
        return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) @ plane.T

    def loss(angle: float) -> float:
        return -mass.ravel() @ study.effect(grid @ axes(angle))

    start = min(np.linspace(0, 2 * np.pi, 24), key=loss)
    best = minimize_scalar(loss, bounds=(start - 0.3, start + 0.3))
    line = np.append(-cut, axes(best.x)[0])
    return line / abs(line[2]), datasets.make_no_effect(1).value - best.fun


def intervals(design: str, n: int, _: str, rng: np.random.Generator) -> dict[str, float]:
    study = _study(design, n, rng)
    fit = otr.BootstrapOTR(
        otr.SmoothOTRClassifier(budget=0.1, anchor=1), n_repeats=1, random_state=rng
    )
    fit.fit(study.X, study.A, study.Y)
    limits = np.vstack([fit.intercept_interval_, fit.coef_interval_, fit.value_interval_])
    run = {
        f"{end} {at}": value
        for at, pair in enumerate(limits)
        for end, value in zip(("low", "high"), pair, strict=True)
    }
    return run | {"weak": not fit.identified_, "claimed": fit.verdict_ == "personalise"}


def curves(design: str, n: int, method: str, rng: np.random.Generator) -> dict[str, float]:
    study, people = weak_trial(design, n, rng), population(design)
    if method in RULES:
        curve = otr.cross_val_targeting(
            RULES[method](), study.X, study.A, study.Y, random_state=rng
        )
    else:
        curve = otr.targeting_curve(study.X[:, 0], study.X, study.A, study.Y)
    ranked = study.effect(people)[np.argsort(-people[:, 0])]
    truth = np.cumsum(ranked)[len(ranked) // 100 - 1 :: len(ranked) // 100] / len(ranked)
    covered = (curve.low[1:] <= truth) & (truth <= curve.high[1:])
    is_known = method not in RULES or not np.ptp(ranked)
    return {
        "AUTOC": curve.autoc.low > 0 or curve.autoc.high < 0,
        "Qini": curve.qini.low > 0 or curve.qini.high < 0,
        **{f"band {at}": hit if is_known else np.nan for at, hit in enumerate(covered)},
    }


def priced_curve(design: str, n: int, _: str, rng: np.random.Generator) -> dict[str, float]:
    """The scores are the strong design's benefits, and ``design`` scales the true ones."""
    study, size = datasets.make_three_arms(n, random_state=rng), float(design)
    scores = study.effect(study.X)
    Y = study.Y + (size - 1) * np.choose(study.A, scores.T)
    curve = otr.targeting_curve(scores, study.X, study.A, Y, prices=dict(enumerate(PRICES)))
    gains = [(curve.at(spend), size * _best_gain(spend)) for spend in SPENDS]
    return {str(at): own.low <= truth <= own.high for at, (own, truth) in enumerate(gains)}


@cache
def _best_gain(spend: float) -> float:
    """Minimise the dual of the population's linear program."""
    effect = (
        datasets.make_three_arms(1).effect(np.random.default_rng(0).normal(size=(400_000, 3))).T
    )

    def dual(price: float) -> float:
        return (effect - price * PRICES[:, None]).max(axis=0).mean() + price * spend

    return minimize_scalar(dual, bounds=(0, 10)).fun


def priced_curves(runner: Runner) -> None:
    rows = [
        [name, *(percent(runs[key]) for key in runs)]
        for name, size in (("strong", "1"), ("weak", "0.2"), ("none", "0"))
        for runs in [runner.cell(priced_curve, size, 1500, "given scores", 600)]
    ]
    publish("priced curve", ["effect", *(f"spend {each}" for each in SPENDS)], rows, runner.write)


def gains(runner: Runner) -> None:
    cells = {
        f"{name}; 0.1": runner.cell(tenth, name, 1000, "all", 300) for name in ("curved", WEAK)
    }
    cells |= {f"three arms; {b}": runner.cell(priced, b, 5000, "all", 50) for b in ("0.2", "0.5")}
    names = [*RULES, "threshold moved", "lottery", "best possible"]
    rows = [
        [name, *(f"{runs[key].mean():.3f}" if key in runs else "" for key in names)]
        for name, runs in cells.items()
    ]
    publish("budget gains", ["design; budget", *names], rows, runner.write)


def coverage(runner: Runner) -> None:
    runs, truth = runner.cell(intervals, "curved", 1000, "default", 600), np.append(*best_line())
    kept = runs[runs["weak"] == 0]
    hits = [
        percent((kept[f"low {at}"] <= truth[at]) & (truth[at] <= kept[f"high {at}"]))
        for at in (0, 1, 3, 4)
    ]
    null = runner.cell(intervals, "0.2, 3 normal", 1000, "default", 100)
    header = ["b0", "b1", "b3", "value", "unbounded", '"personalise" where the effect is constant']
    publish(
        "budget coverage",
        header,
        [[*hits, percent(runs["weak"]), percent(null["claimed"])]],
        runner.write,
    )


def targeting(runner: Runner) -> None:
    cells = [("0.2, 3 normal", n, "adaptive") for n in (300, 1000)]
    cells += [
        ("0.2, 3 normal", 1000, "smoothed"),
        ("0.2, 5 binary", 1000, "adaptive"),
        (WEAK, 1000, "adaptive"),
    ]
    cells += [(design, 1000, "given scores") for design in ("0.2, 3 normal", WEAK, "2 b, 3 normal")]
    rows = []
    for cell in cells:
        runs = runner.cell(curves, *cell)
        band = 100 * runs.filter(like="band").mean()
        shown = ["", ""] if band.isna().all() else [f"{band.mean():.1f}", f"{band.min():.1f}"]
        rows.append([*cell, percent(runs["AUTOC"]), percent(runs["Qini"]), *shown])
    header = [
        "effect, columns",
        "n",
        "ranked by",
        "AUTOC excludes 0",
        "Qini excludes 0",
        "band covers: mean",
        "lowest",
    ]
    publish("targeting", header, rows, runner.write)


def against_grf(runner: Runner) -> None:
    data, rows = pd.read_csv(runner.data / "ranking.csv"), []
    # These arms and outcomes have the file's scores as their contrasts.
    A = np.arange(len(data)) % 2
    y = otr.make_target(A, data.score * (A - 0.5), propensity=0.5)
    for name in ("priority", "priority_tied"):
        curve = otr.targeting_curve(data[name], np.zeros((len(A), 1)), y, rewards="ipw")
        rows.append(
            [
                name,
                *(
                    f"{each.estimate:.10f} ({each.std_error:.3f})"
                    for each in (curve.autoc, curve.qini)
                ),
            ]
        )
    publish("grf", ["ranking", "AUTOC (SE)", "Qini (SE)"], rows, runner.write)


if __name__ == "__main__":
    options = Runner.from_command_line(__doc__)
    for part in (gains, coverage, targeting, priced_curves, *[against_grf] * bool(options.data)):
        part(options)
