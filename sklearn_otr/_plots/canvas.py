"""What the displays share: matplotlib on demand, colours, and text that stays text."""

from typing import Any

# From the Okabe-Ito palette, which people with colour blindness can tell apart.
BLUE, ORANGE = "#0072b2", "#d55e00"
LITERAL = {"parse_math": False, "usetex": False}


class Display:
    """Holds the axes and the figure once it is drawn."""

    ax_: Any
    figure_: Any

    def _prepare(self, ax: Any, height: float = 4.4) -> Any:
        if ax is None:
            try:
                import matplotlib.pyplot as plt
            except ImportError as error:
                raise ImportError(
                    f"{type(self).__name__} needs matplotlib. Install the extra sklearn_otr[plot]: "
                    "in a clone, pip install '.[plot]'."
                ) from error
            _, ax = plt.subplots(figsize=(7, height), layout="constrained")
        self.ax_, self.figure_ = ax, ax.figure
        return ax


def add_legend(ax: Any) -> None:
    """Put the legend above the axes, where it hides nobody."""
    legend = ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    for text in legend.get_texts():
        text.set(**LITERAL)
