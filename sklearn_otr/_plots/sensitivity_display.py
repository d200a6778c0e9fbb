"""The bound on a gain, for every strength of a hidden confounder."""

from typing import Any, Self

import numpy as np

from .._evaluation.value.sensitivity import Sensitivity
from .display import BLUE, LITERAL, ORANGE, Display, add_legend, shortened


class SensitivityDisplay(Display):
    """Contours of the bound that is nearer to zero, with the benchmarks.

    Parameters
    ----------
    sensitivity : Sensitivity
        The result of :func:`sensitivity_analysis`.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes and figure.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from sklearn_otr import SensitivityDisplay, datasets, sensitivity_analysis
    >>> study = datasets.make_paper_setting(1, random_state=0)
    >>> found = sensitivity_analysis(1, study.X, study.A, study.Y)
    >>> SensitivityDisplay.from_sensitivity(found, ax=Figure().add_subplot()).ax_.get_ylabel()
    'Share of the outcome explained'
    """

    def __init__(self, sensitivity: Sensitivity) -> None:
        self.sensitivity = sensitivity

    @classmethod
    def from_sensitivity(cls, sensitivity: Sensitivity, *, ax: Any = None) -> Self:
        """Plot the result of :func:`sensitivity_analysis`."""
        if not isinstance(sensitivity, Sensitivity):
            raise ValueError("There is nothing to plot. Pass the result of sensitivity_analysis.")
        return cls(sensitivity).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        ax, found = self._prepare(ax), self.sensitivity
        side, value = int(found.gain.estimate <= 0), found.robustness_value
        reach = max(0.01, 1.6 * value, *(1.25 * max(each) for each in found.benchmarks.values()))
        shares = min(reach, 0.999) * np.linspace(0, 1, 60) ** 2
        for limit, shade, style, label in (
            (found.bounds, ORANGE, "solid", "The gain is undone"),
            (found.interval, BLUE, "dashed", "Its interval reaches zero"),
        ):
            grid = np.array([[limit(y, x)[side] for x in shares] for y in shares])
            if limit == found.bounds and np.ptp(grid):
                look = {"colors": "0.7", "linewidths": 0.8, "linestyles": "solid"}
                ax.clabel(ax.contour(shares, shares, grid, **look), fontsize="small", colors="0.3")
            if grid.min() < 0 < grid.max():
                ax.contour(shares, shares, grid, [0.0], colors=shade, linestyles=style)
                ax.plot([], [], color=shade, linestyle=style, label=label)
        ax.plot(value, value, "o", color=ORANGE, label=f"Robustness value, {value:.1%}")
        for column, (y, x) in found.benchmarks.items():
            ax.plot(x, y, "D", color="black", clip_on=False)
            ax.annotate(
                shortened(str(column)), (x, y), (5, 5), textcoords="offset points", **LITERAL
            )
        ax.set(xlabel="Share of the arm explained", ylabel="Share of the outcome explained")
        add_legend(ax)
        return self
