"""`report.html`, one page that needs no other file, and the files of the tables and plots on it."""

import base64
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from geesim.core.errors import StudyWarning
from geesim.results.files import write_file
from geesim.results.tables import Table, beyond_pdflatex, latex_document

if TYPE_CHECKING:
    from geesim.results.figures import Plot


@dataclass(frozen=True)
class Section:
    heading: str
    paragraphs: Sequence[str] = ()
    facts: Sequence[tuple[str, str]] = ()
    tables: Sequence[Table] = ()
    plots: Sequence["Plot"] = ()


def write_tables(folder: Path, tables: Sequence[Table]) -> None:
    for table in tables:
        for suffix, text in (("md", table.to_markdown()), ("tex", table.to_latex()), ("csv", table.to_csv())):
            write_file(folder / "tables" / f"{table.name}.{suffix}", text)
    if tables:
        write_file(folder / "tables" / "all-tables.tex", latex_document(tables, _latex_fonts(tables)))


def _latex_fonts(tables: Sequence[Table]) -> dict[str, str]:
    if not (letters := beyond_pdflatex("".join(table.to_latex() for table in tables))):
        return {}
    from geesim.results.fonts import fonts_for

    fonts, lacking = fonts_for(letters)
    message = f"the LaTeX tables hold the letters {letters[:20]}, so compile them with XeLaTeX or LuaLaTeX."
    if lacking:
        message += f" No font on this machine has {lacking[:20]}; name one that has with fontspec."
    warnings.warn(message, StudyWarning, stacklevel=2)
    return fonts


def write_page(folder: Path, title: str, warning: str, sections: Sequence[Section], formats: Sequence[str]) -> None:
    """Also saves each plot in `plots/`, as a PNG and in the other `formats`."""
    images = {}
    for plot in (plot for section in sections for plot in section.plots):
        files = plot.render(["png", *formats])
        for kind, content in files.items():
            write_file(folder / "plots" / f"{plot.name}.{kind}", content)
        images[plot.name] = base64.b64encode(files["png"]).decode()
    source = resources.files("geesim.results").joinpath("page.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
    write_file(folder / "report.html", template.render(title=title, warning=warning, sections=sections, images=images))
