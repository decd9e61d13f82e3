"""`make docs`: copy into the docs what a run of all the published studies wrote."""

import json
import re
import shutil
import sys
from pathlib import Path

import pandas as pd

import geesim
from geesim.experiments import published
from geesim.results.comparison import VERDICTS, tally

DOCS = Path(__file__).parent
PICTURES = {"perin-dropout": "*", "perin-small-sample": "*", "qaqish-orth": "figure-[12]"}


def page(run: Path, comparison: pd.DataFrame) -> str:
    parts = [f"# {published.find(run.name).title}", f"Written by `make docs`. {tally(comparison)}."]
    for picture in sorted(run.glob(f"plots/{PICTURES.get(run.name)}.png")):
        shutil.copyfile(picture, DOCS / "reproduced" / f"{run.name}-{picture.name}")
        parts.append(f"![{picture.stem}]({run.name}-{picture.name})")
    tables = sorted(run.glob("tables/*.md"), key=lambda path: (not path.name.startswith("table-"), path.name))
    return "\n\n".join(parts + [path.read_text(encoding="utf-8").strip() for path in tables]) + "\n"


def counts(name: str, comparison: pd.DataFrame) -> str:
    ok = comparison.query("status == 'ok' and verdict != 'not computed'")["verdict"] == "agrees"
    cells = " | ".join(str((comparison["verdict"] == verdict).sum()) for verdict in VERDICTS)
    return f"| [{name}](docs/reproduced/{name}.md) | {ok.sum()} of {len(ok)} | {cells} |\n"


def main(runs: Path) -> None:
    (DOCS / "reproduced").mkdir(exist_ok=True)
    rows = ""
    for name in published.NAMES:
        comparison = pd.read_csv(runs / name / "comparison.csv")
        (DOCS / "reproduced" / f"{name}.md").write_text(page(runs / name, comparison), encoding="utf-8")
        rows += counts(name, comparison)
    readme = DOCS.parent / "README.md"
    text = re.sub(r"(?m)(^\| \[[\w-]+\]\(docs/reproduced/.*\n)+", rows, readme.read_text(encoding="utf-8"))
    readme.write_text(text, encoding="utf-8")
    (DOCS / "study.schema.json").write_text(json.dumps(geesim.schema(), indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
