"""The look of every plot, and how plots are saved."""

import io
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.text import Text

from geesim.core.errors import StudyWarning
from geesim.results.fonts import USUAL, fonts_for, shaped
from geesim.results.view import COLOURS
from geesim.results.words import shorten

MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
DPI = 130
GREY, PALE = "#666666", "#eeeeee"

_STYLE: Any = {
    "text.parse_math": False,  # labels are users' text
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "figure.constrained_layout.w_pad": 0.08,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "pdf.fonttype": 42,
}


class _Figure(Figure):
    """It keeps our style when it is saved, and a notebook shows it with no help from pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with _styled():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=100)
        return buffer.getvalue()


@dataclass(frozen=True)
class Plot:
    """A plot, perhaps of one `parameter`, drawn only when wanted. `draw` fills an empty figure of `size` inches."""

    name: str
    caption: str
    size: tuple[float, float]
    draw: Callable[[Figure], None]
    parameter: str | None = None
    left_out: str = ""

    def figure(self) -> Figure:
        with _styled():
            figure = _Figure(figsize=self.size, layout="constrained")
            self.draw(figure)
            _find_fonts(figure)
        figure.set_label(f"{self.caption} {self.left_out}".strip())
        return figure

    def render(self, formats: Sequence[str]) -> dict[str, bytes]:
        figure, files = self.figure(), {}
        with _styled():  # laid out once here, a figure is spared a rehearsal at each saving
            figure.set_dpi(DPI)
            FigureCanvasAgg(figure)
            ConstrainedLayoutEngine().execute(figure)
            figure.set_layout_engine(None)
        for kind in formats:
            buffer = io.BytesIO()
            options = {"metadata": {"CreationDate": None}} if kind == "pdf" else {"pil_kwargs": {"compress_level": 4}}
            figure.savefig(buffer, format=kind, dpi=DPI, **options)
            files[kind] = buffer.getvalue()
        return files


def _find_fonts(figure: Figure) -> None:
    """Give every text the fonts that its letters need, and say which letters have none."""
    texts = figure.findobj(Text)
    if not (letters := {letter for text in texts for letter in text.get_text() if letter > "\u017f"} - set("…\u2212")):
        return
    fonts, lacking = fonts_for("".join(letters))
    for text in texts:
        text.set_fontfamily([USUAL, *fonts])
    if lacking:
        message = (
            f"no font on this machine has the letters {lacking}, so plots show boxes for them; install one that has."
        )
        warnings.warn(message, StudyWarning, stacklevel=2)
    if (joined := shaped("".join(sorted(letters)))) and mpl.__version_info__ < (3, 11):
        message = f"this matplotlib cannot order and join the letters {joined[:20]} in plots; upgrade it to 3.11."
        warnings.warn(message, StudyWarning, stacklevel=2)


@contextmanager
def _styled() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def look(i: int, **changes: Any) -> dict[str, Any]:
    """The colour, marker and dashes of the i-th series."""
    return {
        "color": COLOURS[i % len(COLOURS)],
        "marker": MARKERS[i % len(MARKERS)],
        "linestyle": DASHES[i % len(DASHES)],
    } | changes


def add_legend(figure: Figure, labels: Sequence[str], title: str | None = None, **overrides: Any) -> None:
    handles = [Line2D([], [], **look(i, **overrides)) for i in range(len(labels))]
    names = [" " + shorten(label, 34) for label in labels]  # matplotlib hides a label that starts with _
    across = max(1, int(figure.get_figwidth() / (0.7 + 0.075 * max(map(len, names)))))
    figure.legend(handles, names, loc="outside upper center", ncols=min(len(labels), across), title=title)


def wrap(text: str, width: int) -> str:
    return "\n".join(textwrap.wrap(text, width, max_lines=3, placeholder="…"))
