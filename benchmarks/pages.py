"""Write the report for real trials, each from its raw frame, and print the summaries."""

import argparse
import warnings
from pathlib import Path

import sklearn_otr as otr

from .support import real
from .support.tables import add_data_option


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the pages are written")
    add_data_option(parser)
    options = parser.parse_args()
    adaptive, data = otr.AdaptiveOTRClassifier, options.data
    jobs = {
        "opt": (adaptive, real.periodontal().using(budget=0.3)),
        "colon": (adaptive, real.colon(with_gaps=True)),
    }
    if data is not None:
        jobs["stroke"] = adaptive, real.stroke(data, with_gaps=True)
        jobs["prostate"] = adaptive, real.prostate(data)
        jobs["hillstrom"] = adaptive, real.email(data)
        jobs["insurance"] = otr.TreeOTRClassifier, real.insurance(data)
    options.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", UserWarning)  # the summaries repeat them
    for name, (rule, trial) in jobs.items():
        result = otr.BootstrapOTR(rule(**trial.options), n_bootstrap=100).fit(trial.X, trial.y)
        report = otr.make_report(result, trial.X, trial.y, title=name)
        report.save(options.folder / f"{name}.html")
        print(f"{name}: {report.summary}\n", flush=True)


if __name__ == "__main__":
    main()
