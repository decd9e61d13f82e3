"""`make docs`: refresh what the docs take from the product, given a run of all the published studies."""

import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
import pandas as pd
from playwright.sync_api import sync_playwright

import geesim
from geesim.experiments import published
from geesim.experiments.report.index import comparisons, overview
from geesim.results.tables.table import listing

DOCS = Path(__file__).parent
PICTURES = {"perin-dropout": "efficiency", "perin-small-sample": "figure-*", "qaqish-orth": "figure-[12]"}


def page(run: Path, comparison: pd.DataFrame) -> str:
    study = published.find(run.name)
    parts = [f"# {study.title}", f"Written by `make docs`. {study.tally(comparison)}."]
    for picture in [run / "plots" / "printed.png", *sorted(run.glob(f"plots/{PICTURES.get(run.name)}.png"))]:
        shutil.copyfile(picture, DOCS / "reproduced" / f"{run.name}-{picture.name}")
        parts.append(f"![{picture.stem}]({run.name}-{picture.name})")
    tables = sorted(
        run.glob("tables/*.md"), key=lambda path: (path.stem != "verdicts", path.name[:6] != "table-", path)
    )
    return "\n\n".join(parts + [path.read_text(encoding="utf-8").strip() for path in tables]) + "\n"


def counts(found: dict[str, pd.DataFrame]) -> str:
    table = listing("", "", overview(found).drop(columns="Figures with z"), 1).to_markdown()
    rows = [re.sub(" +", " ", re.sub("-{3,}", "---", line)) for line in table.splitlines() if line.startswith("|")]
    return "".join(re.sub(r"^\| ([a-z][\w-]+)", r"| [\1](docs/reproduced/\1.md)", row) + "\n" for row in rows)


def picture_of_a_report(folder: Path) -> None:
    geesim.run(DOCS.parent / "experiments" / "study" / "template.toml", folder, quiet=True)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1000, "height": 1400})
        tab.goto((folder / "report.html").as_uri())
        tab.select_option("#measure", "Coverage")
        bottom = tab.evaluate("document.querySelector('.panels').getBoundingClientRect().bottom")
        tab.screenshot(path=DOCS / "report.png", clip={"x": 0, "y": 16, "width": 1000, "height": bottom - 8})


def execute_notebook(path: Path, folder: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    nbformat.write(notebook, path)


def main(runs: Path) -> None:
    found = comparisons(runs)
    for name, comparison in found.items():
        (DOCS / "reproduced" / f"{name}.md").write_text(page(runs / name, comparison), encoding="utf-8")
    readme = DOCS.parent / "README.md"
    text = re.sub(r"(?m)^\| Study \| Agree .*\n(\|.*\n)+", counts(found), readme.read_text(encoding="utf-8"))
    readme.write_text(text, encoding="utf-8")
    (DOCS / "study.schema.json").write_text(json.dumps(geesim.schema(), indent=1) + "\n", encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        picture_of_a_report(Path(folder, "run"))
        execute_notebook(DOCS.parent / "examples" / "few-clusters.ipynb", Path(folder))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
