"""How close is the rule to the truth, in trials and in every other kind of study?"""

import numpy as np

from .support import printed
from .support.runner import Runner
from .support.tables import FREE_TERMS, bias_and_sd, mean_and_error, percent, publish
from .support.trials import estimation

STUDIES = [
    ("setting 1", 300, "default", 1000),
    ("curved", 2000, "default", 1000),
    ("observational 1", 1000, "default", 1000),
    *(
        ("observational 1", n, method, 200)
        for method in ("wrong outcome", "wrong propensity", "both wrong")
        for n in (1000, 16_000)
    ),
    ("binary 1", 1000, "default", 1000),
    ("binary 1", 1000, "logistic outcome", 200),
    ("survival", 5000, "default", 1000),
    ("survival", 5000, "censoring ignored", 200),
]


def main(runner: Runner) -> None:
    rows = []
    for design, n, method, count in STUDIES:
        runs = runner.cell(estimation, design, n, method, count)
        errors = [bias_and_sd(runs[term]) for term in FREE_TERMS]
        rows.append([design, n, method, len(runs), mean_and_error(runs["match"]), *errors])
    header = ["design", "n", "estimator", "runs", "given the best arm", *FREE_TERMS]
    publish("accuracy", header, rows, runner.write)

    ours = np.sqrt((runner.cell(estimation, "setting 1", 300, "default")[FREE_TERMS] ** 2).mean())
    theirs = np.hypot(*np.reshape(printed.SMOOTH[1, 300][:6], (3, 2)).T)
    ratio = np.linalg.norm(ours) / np.linalg.norm(theirs)
    wide = runner.cell(estimation, "1000 columns", 500, "l1 auto", 100)
    tied = runner.cell(estimation, "setting 5", 1000, "avoid overtreatment", 500)
    rows = [
        ["setting 1, n = 300", "RMSE of the coefficients over Table 1's", f"{ratio:.2f}"],
        ["1,000 columns, n = 500", "given the best arm", mean_and_error(wide["match"])],
        [
            "",
            "seconds a fit: mean, longest",
            f"{wide.seconds.mean():.1f}, {wide.seconds.max():.1f}",
        ],
        ["setting 5, n = 1,000", "% treated where the arms tie", percent(tied["treated x1=1"])],
        ["", "% treated where treatment helps", percent(tied["treated x1=2"])],
    ]
    publish("special cases", ["design", "measure", "result"], rows, runner.write)


if __name__ == "__main__":
    main(Runner.from_command_line(__doc__))
