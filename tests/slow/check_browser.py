"""The pages in Chromium, at a phone's width and a desktop's."""

import shutil
import warnings
from contextlib import contextmanager

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import geesim
from support import ROOT, TEMPLATE

GRIDS = {
    1: {"K": [100], "rho": [0.5]},
    4: {"K": [100, 400], "rho": [0.2, 0.5]},
    500: {"K": list(range(40, 440, 20)), "rho": [i / 50 for i in range(1, 26)]},
}
pytestmark = pytest.mark.parametrize("width", [375, 1280])


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    for count, grid in GRIDS.items():
        study = geesim.Study.load(TEMPLATE).replace(grid=grid)
        geesim.run(study, folder / str(count), replicates=50 if count > 4 else None, quiet=True)
    with warnings.catch_warnings(action="ignore", category=geesim.StudyWarning):
        geesim.run(ROOT / "tests" / "cases" / "non-latin.toml", folder / "odd", quiet=True)
    geesim.reproduce(["perin-ordinal", "lecture-examples"], folder, replicates=100, quiet=True)
    return folder


@pytest.fixture(scope="module")
def opened():
    """Opens a file, and afterwards requires a silent console, no other request, and a page that fits its window."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))

        @contextmanager
        def tab(path, width, scripts=True):
            page = browser.new_page(viewport={"width": width, "height": 800}, java_script_enabled=scripts)
            faults = []
            page.on("console", lambda message: faults.append(message.text))
            page.on("pageerror", lambda error: faults.append(error))
            page.on("request", lambda asked: asked.is_navigation_request() or faults.append(asked.url))
            page.goto(path.as_uri())
            yield page
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert not faults
            page.close()

        yield tab


@pytest.mark.parametrize("name", ["1", "4", "500", "odd", "perin-ordinal"])
def test_every_choice_draws_something(runs, opened, name, width):
    assert (runs / name / "report.html").stat().st_size < 5e6
    with opened(runs / name / "report.html", width) as page:
        for control in page.locator(".controls select").all():
            for index in [*range(min(control.locator("option").count(), 8)), 0]:
                control.select_option(index=index)
                assert page.locator(".point").count() > 0
                assert "NaN" not in page.locator(".panels").inner_html()


def test_the_marks_and_rows_are_those_picked(runs, opened, width):
    summary = pd.read_csv(runs / "4" / "summary.csv")
    with opened(runs / "4" / "report.html", width) as page:
        assert page.locator("#parameter").input_value() == "time"
        assert (
            page.locator(".point circle").count()
            == (pd.read_csv(runs / "4" / "findings.csv")["finding"] == "biased").sum()
        )
        page.select_option("#parameter", "arm")
        page.select_option("#measure", "MSE")
        page.locator(".filter").first.select_option("400")
        page.get_by_label("Weighted", exact=True).uncheck()
        own = summary.query("parameter == 'arm' and measure == 'mse' and K == 400 and estimator != 'Weighted'")
        shown = [title.splitlines() for title in page.locator(".point title").all_text_contents()]
        assert [title[:2] for title in shown] == [
            [row.estimator, f"K = 400, rho = {row.rho}"] for row in own.itertuples()
        ]
        assert [float(title[2].split()[0]) for title in shown] == pytest.approx(own["value"].tolist(), rel=1e-3)
        rows = page.locator("details[data-parameter]:visible tbody tr:visible")
        assert rows.count() == 6 and all(text.startswith("400") for text in rows.all_inner_texts())
        assert all("of arm " in image.get_attribute("alt") for image in page.locator("img:visible").all())


@pytest.mark.parametrize("how", ["without scripts", "in print"])
def test_all_is_there(runs, opened, how, width):
    with opened(runs / "4" / "report.html", width, scripts=how == "in print") as page:
        if how == "in print":
            page.locator(".filter").first.select_option("400")
            page.emulate_media(media="print")
        assert not page.locator("select:visible").count()
        assert page.get_by_text("Independence is biased for time").is_visible()
        assert page.locator("img:visible").count() == len(list((runs / "4" / "plots").iterdir()))
        assert page.locator("tr[data-s]:visible").count() == page.locator("tr[data-s]").count() > 48
        page.emulate_media(media="screen")


def test_labels_stay_text(runs, opened, width):
    with opened(runs / "odd" / "report.html", width) as page:
        assert not page.locator("b, i, u").count() and '_GEE <u>&"%#|' in page.locator(".legend").inner_text()


def test_the_index_leads_to_each_study(runs, opened, width):
    with opened(runs / "index.html", width) as page:
        page.get_by_role("link", name="lecture-examples").click()
        assert page.get_by_text("280 of 280 printed figures agree").is_visible()
