"""Real decisions, printed to be read: harms, take-up and limits. Most need ``--data``."""

from pathlib import Path

import numpy as np
import pandas as pd

import sklearn_otr as otr

from .support import real
from .support.runner import Runner


def heparin(folder: Path) -> None:
    trial, events = (
        real.stroke(folder, "heparin", with_gaps=True),
        pd.read_csv(folder / "ist_events.csv.gz"),
    )
    Y, limit = events[["ischaemic", "haemorrhagic"]], otr.OutcomeLimit("haemorrhagic", 0.002)
    rule = otr.AdaptiveOTRClassifier(
        control="no heparin", greater_is_better=False, constraints=[limit]
    )
    print(otr.BootstrapOTR(rule).fit(trial.X, trial.y["A"], Y).summary())


def training(folder: Path) -> None:
    for male, people in pd.read_csv(folder / "jtpa.csv.gz").groupby("male"):
        X, Y = people.iloc[:, 4:], people[["earnings", "trained"]]
        effects = otr.estimate_effects(X, people.offered, Y, rewards="ipw")
        print("JTPA,", "men:" if male else "women:", effects.per("trained")[1])


def incentives() -> None:
    from causaldata import thornton_hiv

    people = thornton_hiv.load_pandas().data.dropna(subset=["got", "tinc", "villnum"])
    A = np.select([people.tinc == 0, people.tinc < 1], ["none", "small"], "large")
    Y = people[["got"]].assign(paid=people.tinc * people.got)
    rule = otr.AdaptiveOTRClassifier(control="none", constraints=[otr.OutcomeLimit("paid", 0.25)])
    X = people[["distvct", "age", "hiv2004"]]
    print(otr.BootstrapOTR(rule).fit(X, A, Y, groups=people.villnum).summary())


def main() -> None:
    runner = Runner.from_command_line(__doc__)
    incentives()
    for study in (heparin, training) if runner.data else ():
        study(runner.data)


if __name__ == "__main__":
    main()
