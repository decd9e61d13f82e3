"""The manual's examples, run in order in an empty folder.

A block whose first line is a comment with a file's name is saved as that file. Other `python` blocks are executed, and
the lines of `sh` blocks are run. `console` blocks are too slow, or need a cluster, so only their options are checked.
"""

import json
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

from geesim.core.settings import Settings
from geesim.core.status import MEANINGS
from geesim.estimators import METHODS
from geesim.estimators.choice import ChoiceSettings
from geesim.experiments.run.cluster_file import Jobs
from geesim.experiments.study import settings as study_options
from geesim.experiments.study.fitters import FITTERS
from geesim.generators import GENERATORS
from geesim.generators import settings as data_options
from geesim.results import measures
from geesim.results.settings import SummarySettings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page.read_text())


def sections(page):
    """The prose under each heading, by its anchor."""
    prose = re.sub(r"(?ms)^```.*?^```", "", page.read_text())
    found = re.findall(r"(?ms)^#+ ([^\n]*)\n(.*?)(?=^#+ |\Z)", prose)
    return {re.sub(r"\]\(.*\)|[^\w\s-]", "", heading).lower().replace(" ", "-"): text for heading, text in found}


def is_named(name, text):
    return re.search(rf"`[^`\n]*(?<![\w-]){name}(?![\w-])[^`\n]*`", text)


def follow(page, cli):
    for language, text in blocks(page):
        if named := re.match(r"# (\S+\.(?:toml|py))\n", text):
            Path(named[1]).write_text(text)
        elif language == "python":
            exec(text, {})
        elif language in ("sh", "console"):
            for line in text.splitlines():
                program, *arguments = shlex.split(line.removeprefix("$ "), comments=True)
                if language == "sh":
                    status, _, error = cli(*arguments)
                    assert (program, status) == ("geesim", 0), f"{line}: {error}"
                elif program == "geesim":
                    assert cli(*arguments, "--help")[0] == 0, line
                elif program == "make":
                    assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p) and p.stem != "tutorial"], ids=lambda page: page.stem)
def test_the_examples_run(page, cli, monkeypatch):
    monkeypatch.setitem(METHODS, "tempered", METHODS["alr"])  # so that the contributor's addition is taken out again
    follow(page, cli)


def test_the_tutorial_runs_and_states_its_own_result(cli):
    import geesim

    page = ROOT / "docs" / "tutorial.md"
    follow(page, cli)
    assert Path("runs/clinics/plots/zip-arm.pdf").exists()
    stated = [row.split("|")[1:-1] for row in page.read_text().splitlines() if re.match(r"\| \d", row)]
    stated = pd.DataFrame(stated, columns=["K", "rho", "robust", "bc1", "bc2", "failed"]).astype(float)
    fits = geesim.replicates("runs/clinics").query("parameter == 'arm' and replicate < 2000 and status == 'converged'")
    quantile = fits["K"].map(lambda K: measures.critical_value(0.95, K - 2))
    covered = (fits["estimate"] - 0.5).abs() <= quantile * fits["se"]
    found = covered.groupby([fits["scenario"], fits["covariance"].astype(str)]).mean().unstack()
    assert (found - stated[found.columns]).abs().max(axis=None) <= 0.00051


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            assert anchor in sections(target)


def test_every_name_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    names = [*METHODS, *GENERATORS, *MEANINGS, *measures.names(SummarySettings(reference="any"))]
    assert not [name for name in names if not is_named(name, manual)]


def test_the_index_has_every_key_and_leads_to_its_meaning():
    defined = [*vars(data_options).values(), *vars(study_options).values(), Jobs, ChoiceSettings]
    defined += [fitter.settings() for fitter in FITTERS.values()]
    tables = [item for item in defined if isinstance(item, type) and issubclass(item, Settings)]
    keys = {field.alias or name for table in tables for name, field in table.model_fields.items()}
    index = (ROOT / "docs" / "keys.md").read_text()
    assert {key for key in keys if not is_named(key, index)} == {"all", "none", "mixed"}  # within `given_outcomes`
    for page, anchor, listed in re.findall(r"(?m)^\| .*\]\((.*)#(.*)\) \| (.*) \|$", index):
        section = sections(ROOT / "docs" / page)[anchor]
        assert not [
            key for key in re.findall(r"\w+", listed) if not (is_named(key, section) and key in keys | {"when"})
        ]


RECIPES = {text.split()[1]: text for language, text in blocks(ROOT / "docs" / "recipes.md") if language == "toml"}


@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_runs_and_has_true_values(name, cli):
    Path(name).write_text(RECIPES[name])
    status, _, error = cli("run", name, "--no-report", "--workers", 1, "--out", "out")
    assert status == 0, error
    summary = pd.read_csv("out/summary.csv")
    assert summary.query("measure == 'failure_rate'")["value"].max() <= 0.1 and "coverage" in set(summary["measure"])


def test_the_notebook_runs_and_holds_its_own_results(cli, capsys):
    """`make docs` executes it again."""
    cells = json.loads((ROOT / "examples" / "few-clusters.ipynb").read_text())["cells"]
    cells, names = [cell for cell in cells if cell["cell_type"] == "code"], {}
    for cell in cells:
        exec("".join(cell["source"]), names)
        printed = ["".join(output["text"]) for output in cell["outputs"] if output.get("name") == "stdout"]
        assert capsys.readouterr().out == "".join(printed)
    kinds = {kind for cell in cells for output in cell["outputs"] for kind in output.get("data", {})}
    assert {"image/png", "text/html"} <= kinds
