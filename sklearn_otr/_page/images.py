"""A display as an image, made without touching matplotlib's settings, which threads share."""

import base64
import hashlib
import io
import re
import warnings
from collections.abc import Callable, Sequence
from copy import copy
from functools import cache
from typing import Any, NamedTuple

from .._numerics.process import same_warning_filters
from .._plots.display import Display
from .._summary.layout import Block

# XML cannot hold these, even escaped.
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff\ud800-\udfff]")


class Figure(NamedTuple):
    heading: str
    caption: str
    svg: str  # in base 64
    display: Any  # not drawn; it holds only what the image shows

    @classmethod
    def of(cls, heading: str, caption: str, draw: Callable[..., Display]) -> "Figure":
        image, drawn = _render(draw, "svg")
        display = copy(drawn)
        del display.ax_, display.figure_
        return cls(
            heading, caption, base64.b64encode(for_xml(image.decode()).encode()).decode(), display
        )

    def png(self) -> bytes:
        return _render(copy(self.display).plot, "png")[0]


class Section(NamedTuple):
    """A part of a report."""

    heading: str | None
    blocks: Sequence[Block] = ()
    figure: Figure | None = None
    is_folded: bool = False  # on the page, until it is clicked


def for_xml(text: str) -> str:
    return _CONTROL.sub("\ufffd", text)


def _render(draw: Callable[..., Display], kind: str) -> tuple[bytes, Display]:
    import matplotlib.figure
    import matplotlib.text

    with same_warning_filters():
        warnings.filterwarnings(
            "ignore",
            "Glyph .* missing|Matplotlib currently does not|constrained_layout",
            UserWarning,
        )
        figure, image = matplotlib.figure.Figure(layout="constrained"), io.BytesIO()
        display = draw(ax=figure.add_subplot())
        figure.set_size_inches(7.5, display.height_)
        for text in figure.findobj(matplotlib.text.Text):
            text.set_usetex(False)
        if kind == "svg":
            _svg_canvas()(figure)
        figure.savefig(
            image, format=kind, bbox_inches="tight", dpi=160 if kind == "png" else "figure"
        )
    return image.getvalue(), display


@cache
def _svg_canvas() -> Any:
    from matplotlib.backends.backend_mixed import MixedModeRenderer
    from matplotlib.backends.backend_svg import FigureCanvasSVG, RendererSVG

    def draw_text(
        self: Any,
        gc: Any,
        x: float,
        y: float,
        s: str,
        prop: Any,
        angle: float,
        ismath: bool = False,
        mtext: Any = None,
    ) -> None:
        """Leave text to the browser, which has fonts for more scripts than matplotlib."""
        self._draw_text_as_text(gc, x, y, s, prop, angle, ismath, mtext)

    def make_id(self: Any, kind: str, content: Any) -> str:
        """Without a random salt, the same report is the same file."""
        return kind + hashlib.sha256(str(content).encode()).hexdigest()[:10]

    mixer: Any = MixedModeRenderer
    renderer = type("Renderer", (RendererSVG,), {"draw_text": draw_text, "_make_id": make_id})

    def print_svg(self: Any, file: Any, *, bbox_inches_restore: Any = None, **_: Any) -> None:
        figure, text = self.figure, io.StringIO()
        dpi, figure.dpi = figure.dpi, 72
        width, height = figure.get_size_inches()
        vector = renderer(width * 72, height * 72, text, image_dpi=dpi, metadata={"Date": None})
        mixed = mixer(figure, width, height, dpi, vector, bbox_inches_restore=bbox_inches_restore)
        figure.draw(mixed)
        mixed.finalize()
        file.write(text.getvalue().encode(errors="replace"))

    return type("Canvas", (FigureCanvasSVG,), {"print_svg": print_svg})
