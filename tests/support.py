"""Small builders that the tests share."""

import os
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import geesim
from geesim import estimators
from geesim.core.batch import Batch
from geesim.generators import DataSettings, Process

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
SHARED = ROOT.parent / "shared"  # material that is not part of the project; tests that need it are skipped without it
TEMPLATE = ROOT / "experiments" / "study" / "template.toml"
GEESIM = [sys.executable, "-m", "geesim"]

ARM = {"levels": [0, 1]}
DOSE = {"uniform": [-1, 1], "per": "observation"}
AT_RANDOM = {"model": "previous", "coefficients": {"Intercept": -2.0, "previous": 1.2}}


def tables(clusters=200, size=4, covariates=None, dropout=None, missed=None, **outcome):
    """The data-generating tables of a two-arm trial. Keywords replace keys of `[outcome]`, and None removes them."""
    usual = {
        "generator": "conditional-linear",
        "mean": "arm + visit",
        "coefficients": {"Intercept": -0.6, "arm": 0.4, "visit": 0.1},
        "correlation": None if "log_odds_ratio" in outcome else {"structure": "exchangeable", "value": 0.3},
    }
    found = {
        "design": {
            "clusters": clusters,
            "size": size,
            "covariates": {"arm": ARM} if covariates is None else covariates,
        },
        "outcome": {key: value for key, value in (usual | outcome).items() if value is not None},
    }
    return found | {key: value for key, value in (("dropout", dropout), ("missed", missed)) if value}


def log_or(value=1.0):
    return {"model": "1", "coefficients": {"Intercept": value}}


def ordinal(**changes):
    """Keywords for `tables` that make the outcome ordinal."""
    usual = {"generator": "gange", "cutpoints": [-0.8, 0.5], "coefficients": {"arm": 0.4, "visit": 0.1}, "size": 3}
    return usual | ({} if "correlation" in changes else {"log_odds_ratio": log_or()}) | changes


def process(**changes):
    return Process(DataSettings.parse(tables(**changes)))


def study(estimators=None, top=None, **changes):
    methods = estimators or {"GEE": {"method": "gee", "working": "exchangeable"}}
    return geesim.Study(
        **{"name": "trial", "replicates": 200, **tables(**changes), "estimators": methods, **(top or {})}
    )


def frame(replicate=0, **changes):
    """One data set in long form."""
    return geesim.sample(study(**changes), 0, replicate)


def method(source, **options):
    options = {key.removesuffix("_"): value for key, value in options.items()}
    return estimators.build(estimators.parse_settings({"mean": source.settings.outcome.mean, **options}), source.layout)


def simulate(source, replicates, **options):
    return method(source, **options).fit(Batch((source.draw(7, 0, replicates)[0],), replicates))


def figures(summary, measure, **where):
    """The rows of a summary for one measure, by parameter."""
    rows = summary[np.all([summary[key] == value for key, value in (where | {"measure": measure}).items()], axis=0)]
    assert len(rows)
    return rows.set_index("parameter")


def stored(folder):
    keys = ["scenario", "replicate", "estimator", "covariance", "parameter"]
    table = pd.read_parquet(Path(folder) / "replicates").sort_values(keys, ignore_index=True)
    assert not table.duplicated(keys).any()
    return table


def assert_same_replicates(first, second):
    pd.testing.assert_frame_equal(stored(first), stored(second), rtol=0, atol=1e-8)


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock"}


def write_study(path, replicates=200, plugin=False, clusters=60, extra=""):
    """A small study file with a continuous covariate, and perhaps a slow plug-in beside it."""
    text = f"""
        name = "small"
        replicates = {replicates}
        [grid]
        rho = [0.1, 0.3]
        [design]
        clusters = {clusters}
        size = 3
        covariates = {{ x = {{ uniform = [-1, 1], per = "observation" }} }}
        [outcome]
        generator = "conditional-linear"
        mean = "x"
        coefficients = {{ Intercept = -0.2, x = 0.3 }}
        correlation = {{ structure = "exchangeable", value = "$rho" }}
        [estimators.GEE]
        method = "gee"
        working = "exchangeable"
        {extra}
    """
    if plugin:
        text += '[estimators.Mine]\nmethod = "python"\nfunction = "mine.py:share"\n'
        (path.parent / "mine.py").write_text(
            "import os\nimport time\nimport pandas as pd\n\n\ndef share(data):\n"
            "    time.sleep(0 if 'HURRY' in os.environ else 0.01)\n"
            "    return pd.DataFrame({'parameter': ['share'], 'estimate': [data.y.mean()], 'se': [data.y.sem()]})\n"
        )
    path.write_text(text)
    return path


def run_in_a_hurry(path, folder):
    """Such a study on one worker, without its plug-in's pauses."""
    with mock.patch.dict(os.environ, HURRY="1"):
        geesim.run(path, folder, workers=1, report=False, quiet=True)


def start(*arguments, cwd=None, program=GEESIM, env=None):
    """A process in a group of its own, so that a signal can reach all of it."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    return subprocess.Popen([*program, *map(str, arguments)], cwd=cwd, env=os.environ | (env or {}), **options)


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.05)
    return found


def files(folder):
    return sorted(Path(folder).glob("replicates/[0-9]*.parquet"))


def chi_square_p(counts, probabilities):
    """Pearson's test, with the rare cells pooled."""
    from scipy.stats import chisquare

    expected = probabilities * counts.sum()
    assert not counts[expected < 1e-9].any()
    rare = expected < 5
    pooled = [np.append(x[~rare], [x[rare].sum()] * bool(expected[rare].sum() > 1e-6)) for x in (counts, expected)]
    return chisquare(*pooled).pvalue
