"""A page made of sections, within a budget of bytes, and the files of the plots on it."""

import base64
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from geesim.results.files import write_file
from geesim.results.tables.table import FLAG, Table

if TYPE_CHECKING:
    import jinja2

    from geesim.results.plots.figures import Plot

# With the explorer's share, these keep a page under 5 MB. What does not fit is named, and has a file of its own.
PLOT_BYTES, TABLE_BYTES = 1_500_000, 1_700_000


@dataclass(frozen=True)
class Section:
    """Its parts come in the order of these fields. `links` turn those first cells of its tables into links."""

    heading: str
    points: Sequence[str] = ()
    paragraphs: Sequence[str] = ()
    note: str = ""
    facts: Sequence[tuple[str, str]] = ()
    explorer: Mapping[str, Any] | None = None
    plots: Sequence["Plot"] = ()
    tables: Sequence[Table] = ()
    links: Mapping[str, str] = field(default_factory=dict)


def save_plots(folder: Path, plots: Sequence["Plot"], formats: Sequence[str]) -> dict[str, bytes]:
    """Save each as a PNG and in the other `formats`. Returns the PNGs by name."""
    from geesim.results.plots.painting import rendered

    images = {}
    for plot, files in zip(plots, rendered(plots, ["png", *formats]), strict=True):
        for kind, content in files.items():
            write_file(folder / f"{plot.name}.{kind}", content)
        images[plot.name] = files["png"]
    return images


def write_page(
    path: Path,
    title: str,
    sections: Sequence[Section],
    images: Mapping[str, bytes],
    *,
    aim: str = "",
    warning: str = "",
) -> None:
    templates = _templates()
    as_html = templates.get_template("table.html.jinja").render
    tables = {id(table): as_html(table=table, links=own.links) for own in sections for table in own.tables}
    pictures = {name: base64.b64encode(content).decode() for name, content in images.items()}
    shown = {"tables": _within(tables, TABLE_BYTES), "images": _within(pictures, PLOT_BYTES)}
    page = templates.get_template("page.html.jinja")
    write_file(path, page.render(title=title, aim=aim, warning=warning, sections=sections, key=id, **shown))


def _within(texts: Mapping[Any, str], budget: int) -> dict[Any, str]:
    """The first texts that fit. Small ones, such as the table of factors, are not crowded out by the large."""
    kept, small = {}, budget // max(10 * len(texts), 100)
    for key, text in texts.items():
        if (size := len(text.encode())) <= max(budget, small):
            kept[key], budget = text, budget - size
    return kept


@functools.cache
def _templates() -> "jinja2.Environment":
    import jinja2

    loader = jinja2.PackageLoader("geesim.results.page", "")
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    templates.globals["FLAG"] = FLAG
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return templates
