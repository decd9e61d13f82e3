"""The sections of a run's page: what was found first, then the plots, the tables, and how it was done."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from geesim.core.status import MEANINGS
from geesim.experiments.report.description import design_section
from geesim.experiments.report.report import Report
from geesim.results import comparison, findings
from geesim.results.page.explorer import explorer
from geesim.results.page.page import Section, save_plots, write_page
from geesim.results.tables import layouts

if TYPE_CHECKING:
    from geesim.experiments.report.gallery import Gallery


def write_report_page(report: Report, formats: Sequence[str] = ()) -> None:
    """`report.html`, and its plots in `plots/` as PNG and in the other `formats`."""
    from geesim.experiments.report.gallery import Gallery

    folder, manifest = report.store.folder, report.store.manifest
    sections = list(_sections(report, Gallery(report)))
    images = save_plots(folder / "plots", [plot for section in sections for plot in section.plots], formats)
    title, aim = report.published.title if report.published else manifest.name, manifest.study.get("description", "")
    write_page(folder / "report.html", title, sections, images, aim=aim, warning=" ".join(report.warnings))


def _sections(report: Report, gallery: "Gallery") -> Iterator[Section]:
    manifest, summary = report.store.manifest, report.summary
    if reproduction := report.reproduction:
        found, published = reproduction.comparison, reproduction.published
        tables = [own for own in (comparison.verdict_table(found), comparison.disagreement_table(found)) if own.body]
        paragraphs = [f"{published.tally(found)}.", *published.remarks]
        yield Section("Comparison with print", paragraphs=paragraphs, plots=gallery.of_comparison(), tables=tables)
    if not summary.shown.empty:
        points = [*report.sentences.departures(), *report.sentences.conclusions()]
        changed = "; ".join(f"{key} = {value}" for key, value in report.overrides.items())
        where = f"For this page the summary was changed: {changed}." if changed else "findings.csv lists them all."
        yield Section("Findings", points, note=f"{findings.rules()} MCSE is a Monte Carlo standard error. {where}")
        factors = summary.progress.set_index("scenario")[manifest.factors]
        figures = explorer(factors, map(report.view, report.interest.order), report.measures)
        yield Section("Plots", explorer=figures, plots=gallery.of_page())
    yield Section("Tables", tables=report.tables)
    if manifest.scenarios:
        yield design_section(manifest, summary, report.interest.parameters)
        yield _failures(report)
    if report.incomplete:
        yield Section("Progress", tables=[layouts.progress_table(summary)])
    versions = ", ".join(f"{name} {version}" for name, version in manifest.versions.items())
    facts = [("Seed", str(manifest.seed)), ("Versions", versions), ("Fingerprint", manifest.fingerprint)]
    yield Section("Provenance", facts=facts)


def _failures(report: Report) -> Section:
    failures = report.summary.failures
    if failures.empty:
        return Section("Failures", paragraphs=["Every fit converged."])
    reasons = [(name, f"{MEANINGS[name].capitalize()}.") for name in failures["reason"].unique() if name in MEANINGS]
    return Section("Failures", facts=reasons, tables=[layouts.failure_table(report.summary)])
