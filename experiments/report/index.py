"""`index.html`: one page over all the published studies that a folder holds."""

from pathlib import Path

import pandas as pd

from geesim.experiments import published
from geesim.experiments.run.first_release import load_manifest
from geesim.results import comparison
from geesim.results.page.page import Section, write_page
from geesim.results.tables.table import listing


def comparisons(folder: Path) -> dict[str, pd.DataFrame]:
    """Each study's `comparison.csv`, for those that have a page."""
    found = {}
    for name in published.NAMES:
        if (folder / name / "report.html").exists() and (path := folder / name / "comparison.csv").exists():
            cells = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8")
            cells = cells.assign(study=name, **{key: pd.to_numeric(cells[key]) for key in ("ours", "mcse", "z")})
            unsettled = (cells["verdict"] == "explained") & (cells["status"] == "unspecified")  # as geesim 1.0 had them
            found[name] = cells.assign(verdict=cells["verdict"].mask(unsettled, "open"))
    return found


def overview(found: dict[str, pd.DataFrame]) -> pd.DataFrame:
    table = comparison.verdicts(pd.concat(found.values(), ignore_index=True), "study")
    table.insert(2, "Of them on inferred inputs", [published.find(name).inferred(own) for name, own in found.items()])
    return table


def write_index(folder: Path) -> None:
    from geesim.results.plots.of_print import z_by

    if not (found := comparisons(folder)):
        return
    cells, table = pd.concat(found.values(), ignore_index=True), overview(found)
    manifests = [load_manifest(folder / name) for name in found]
    table["Replicates"] = [own.replicates if own.scenarios else "" for own in manifests]
    table["Seed"] = [own.seed if own.scenarios else "" for own in manifests]
    meanings = [f"{verdict.capitalize()}: it {text}." for verdict, text in comparison.MEANINGS.items()]
    inferred = "Inputs that were inferred from the printed figures make agreement with those figures no check."
    studies = [published.find(name) for name in found]
    plot = z_by(cells, "study")
    sections = [
        Section(
            "Agreement",
            paragraphs=[f"{comparison.tally(cells, int(table.iloc[:, 2].sum()))}."],
            tables=[listing("studies", "Printed figures by verdict", table, 1, " ".join([*meanings, inferred]))],
            links={name: f"{name}/report.html" for name in found},
        ),
        Section("Closeness", paragraphs=[comparison.RULE], plots=[plot] if plot else []),
        Section("Studies", facts=[(own.name, "\n".join([f"{own.title}.", *own.remarks])) for own in studies]),
    ]
    write_page(
        folder / "index.html",
        "The published studies",
        sections,
        {plot.name: plot.render(["png"])["png"]} if plot else {},
    )
