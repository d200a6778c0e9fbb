"""Regret against sample size for every estimator, with EconML's beside them."""

from matplotlib.figure import Figure

from .runner import Runner
from .tables import DOCS, bias_and_sd, mean_and_error, publish
from .trials import estimation

SIZES = (300, 1000, 3000, 10_000)
RUNS = 100
STYLES = {
    "default": ("black", "o-"),
    "nonsmooth": ("#999999", "s-"),
    "hinge": ("#0072b2", "^-"),
    "logistic": ("#56b4e9", "v-"),
    "Q-learning": ("#009e73", "D-"),
    "tree": ("#cc79a7", "P--"),
    "DRPolicyTree": ("#e69f00", "X--"),
    "DRPolicyForest": ("#d55e00", "*--"),
}
LABELS = {"default": "smooth (default)", "tree": "weighted tree, depth 4"}


def figure(runner: Runner) -> None:
    drawing = Figure(figsize=(9, 4.4), layout="constrained")
    axes = drawing.subplots(1, 2, sharey=True)
    sizes = SIZES[:2] if runner.quick else SIZES
    for ax, design, title in zip(
        axes, ("setting 1", "curved"), ("Setting 1: linear effect", "Curved effect"), strict=True
    ):
        for method, (colour, style) in STYLES.items():
            cells = [runner.cell(estimation, design, n, method, RUNS)["regret"] for n in sizes]
            means, errors = [cell.mean() for cell in cells], [2 * cell.sem() for cell in cells]
            ax.errorbar(
                sizes, means, errors, fmt=style, color=colour, label=LABELS.get(method, method)
            )
        ax.set(xscale="log", yscale="log", xlabel="People in the trial", title=title)
        ax.set_xticks(sizes, [f"{n:,}" for n in sizes])
        ax.grid(color="0.9")
    axes[0].set_ylabel("Regret (lower is better)")
    drawing.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    drawing.savefig((DOCS / "images" if runner.write else runner.folder) / "regret.png", dpi=110)


def main(runner: Runner) -> None:
    designs = ("setting 1", "setting 2", "curved")
    rows = [
        [LABELS.get(method, method)]
        + [mean_and_error(runner.cell(estimation, d, 1000, method, 300)["regret"]) for d in designs]
        for method in STYLES
    ]
    publish("regret", ["estimator", *designs], rows, runner.write)
    methods = ("hinge ipw", "logistic ipw", "smooth ipw")
    rows = [
        [
            design,
            n,
            *(bias_and_sd(runner.cell(estimation, design, n, m, RUNS)["b0"]) for m in methods),
        ]
        for design in designs[:2]
        for n in (1000, 4000, 16_000)
    ]
    publish("intercept bias", ["design", "n", "hinge", "logistic", "smooth"], rows, runner.write)
    figure(runner)


if __name__ == "__main__":
    main(Runner.from_command_line(__doc__))
