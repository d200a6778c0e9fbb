"""Print what an analyst would read on each real trial, and how long it took."""

import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import sklearn_otr as otr

from .support import real
from .support.runner import Runner


def analyses(folder: Path | None) -> Iterator[tuple[str, real.Trial]]:
    yield "colon", real.colon().between("Obs", "Lev+5FU")
    if folder is None:
        return
    stroke, email, voting = real.large_trials(folder)
    yield stroke
    yield email
    yield (
        "e-mail: women's, cost 0.04",
        email[1].between("No E-Mail", "Womens E-Mail", treatment_cost=0.04),
    )
    yield "e-mail: three arms", real.email(folder)
    yield "ACTG 175: four arms", real.actg(folder)
    yield "voting: five arms", real.voting(folder)
    for name, trial in (email, voting):
        yield f"{name}, budget 0.2", replace(trial, options=trial.options | {"budget": 0.2})


def main(runner: Runner) -> None:
    warnings.simplefilter("ignore", UserWarning)  # the summaries show them
    for name, trial in analyses(runner.data):
        rule, started = otr.AdaptiveOTRClassifier(**trial.options), time.perf_counter()
        fitted = otr.BootstrapOTR(rule, n_bootstrap=20 if runner.quick else 500).fit(
            trial.X, trial.y
        )
        print(
            f"\n## {name} ({time.perf_counter() - started:.1f} s)\n\n{fitted.summary()}", flush=True
        )
        if rule.budget is not None:
            print(otr.cross_val_targeting(rule, trial.X, trial.y))


if __name__ == "__main__":
    main(Runner.from_command_line(__doc__))
