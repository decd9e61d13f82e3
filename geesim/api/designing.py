"""The public functions for writing a study and asking about it, none of which stores a run."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from geesim.core.errors import InfeasibleError, InputError
from geesim.core.status import MEANINGS
from geesim.estimators import METHODS
from geesim.experiments import published
from geesim.experiments.run.first_release import load_manifest, refuse_to_redraw
from geesim.experiments.scenario.scenario import prepared
from geesim.experiments.study import settings as options
from geesim.experiments.study.study import Specification, StudyLike, as_study, specifications
from geesim.generators import GENERATORS
from geesim.results.files import write_file


def catalogue() -> pd.DataFrame:
    """The published studies, generators and methods, as `kind, name, description`.

    Examples
    --------
    >>> geesim.catalogue().query("kind == 'method'")["name"].tolist()[:2]
    ['gee', 'wgee']
    """
    rows = [("study", name, published.find(name).title) for name in published.NAMES]
    rows += [("generator", name, generator.summary) for name, generator in GENERATORS.items()]
    rows += [("method", name, method.summary) for name, method in METHODS.items()]
    return pd.DataFrame(rows, columns=["kind", "name", "description"])


def new(name: str = "my-study", out: str | os.PathLike[str] | None = None) -> Path:
    """Write a commented study file that runs, and return its path.

    Parameters
    ----------
    name : str
        The study's name. That of a published study gives a copy of its file.
    out : path, optional
        By default NAME.toml. An existing file is never replaced.

    Examples
    --------
    >>> geesim.new("trial").name
    'trial.toml'
    """
    path, stem = (
        Path(out or (name if name.endswith(".toml") else f"{name}.toml")),
        Path(name).name.removesuffix(".toml"),
    )
    if stem in published.NAMES:
        if not (source := published.find(stem).file).exists():
            raise InputError(f"'{stem}' fits real data and has no study file; see `geesim fit`.")
        text = source.read_text(encoding="utf-8")
    else:
        template = Path(options.__file__).with_name("template.toml").read_text(encoding="utf-8")
        text = template.replace("my-study", "".join(c if c.isalnum() or c in "-_. " else "_" for c in stem))
    if path.exists():
        raise InputError(f"{path} exists already; give another name, or remove it.")
    write_file(path, text)
    return path


def schema() -> dict[str, Any]:
    """The JSON Schema of study files, for editors.

    Examples
    --------
    >>> geesim.schema()["required"]
    ['design', 'outcome', 'estimators']
    """
    return options.json_schema()


def check(study: StudyLike) -> pd.DataFrame:
    """Validate every scenario, and describe it without running it.

    Parameters
    ----------
    study : Study or path

    Returns
    -------
    DataFrame
        `scenario`, the factors, `quantity, visit, requested_min, requested_max, attained_min, attained_max`. The
        quantities are unequal sizes, the means, the association, the shares `missing`, and the run's `seconds` on one
        core and `megabytes` on disk. Ranges are over the covariate patterns. `attrs["notes"]` has remarks by scenario.

    Examples
    --------
    With the `study` of `Study`'s example:

    >>> geesim.check(study).query("quantity == 'correlation'")["attained_max"].round(3).tolist()
    [0.3, 0.3]
    """
    from geesim.experiments.planning import check

    return check.check(as_study(study))


def sample(study: StudyLike, scenario: int = 0, replicate: int = 0, *, seed: int | None = None) -> pd.DataFrame:
    """The data of one replicate, exactly as a run draws them: `cluster, visit`, the covariates, and `y`.

    `y` is NaN when missing, and ordinal levels are 1, 2, ...

    Parameters
    ----------
    study : Study or path
        A study, or a run's folder. A run that has gained scenarios numbers them in its own way.
    scenario, replicate : int
        Both count from 0.
    seed : int, optional
        In place of the study's own.

    Examples
    --------
    With the `study` of `Study`'s example:

    >>> data = geesim.sample(study, scenario=1)
    >>> data.shape, data.columns.tolist()
    ((400, 4), ['cluster', 'visit', 'arm', 'y'])
    """
    if isinstance(study, str | os.PathLike) and Path(study).is_dir():
        refuse_to_redraw(manifest := load_manifest(Path(study)))
        manifest = manifest if seed is None else replace(manifest, seed=seed)
        everything = [Specification.stored(manifest, entry.number) for entry in manifest.scenarios]
    else:
        everything = specifications(as_study(study, seed=seed))
    if not 0 <= scenario < len(everything):
        raise InputError(f"there is no scenario {scenario}; this study's run from 0 to {len(everything) - 1}.")
    if not 0 <= replicate < options.MOST_REPLICATES:
        raise InputError(f"there is no replicate {replicate}; they count from 0.")
    specification = everything[scenario]
    process = prepared(specification).process
    panel, infeasible = process.draw(specification.seed, replicate, replicate + 1)
    if infeasible[0]:
        raise InfeasibleError(f"replicate {replicate} has no data: {MEANINGS['infeasible-draw']}.")
    return process.frame(process.rows(specification.seed, replicate, panel, 0))


def limit(study: StudyLike) -> pd.DataFrame:
    """Large-sample limits from the exact joint law, in the columns of `summary.csv`, at each scenario's own K.

    `empirical_se` is the estimator's true spread and `model_se` the limit of its standard error; they differ for a
    biased estimator. Where the law cannot be listed, a `StudyWarning` says why, or an `InputError` if nothing is left.
    The method is that of Rotnitzky and Wypij (1994): fit the expected counts.

    Parameters
    ----------
    study : Study or path

    Examples
    --------
    With the `study` of `Study`'s example:

    >>> geesim.limit(study).query("parameter == 'arm' and measure == 'empirical_se'")["value"].round(3).tolist()
    [0.512, 0.28]
    """
    from geesim.experiments.planning import limit

    return limit.limit(as_study(study))


def power(
    study: StudyLike,
    parameter: str,
    target: float = 0.8,
    *,
    mcse: float = 0.004,
    seed: int | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """The number of clusters at which the two-sided test of `parameter` = 0 has the `target` power.

    The search starts from the large-sample limit, where there is one, and goes on by simulation (Feiveson 2002). A
    failed fit does not reject.

    Parameters
    ----------
    study : Study or path
    parameter : str
        A parameter or an estimand.
    target : float
        The power to reach.
    mcse : float
        The Monte Carlo error of the simulated power, at which the search ends.
    seed : int, optional
        In place of the study's own.
    quiet : bool
        Whether to show no progress.

    Returns
    -------
    DataFrame
        The factors, `estimator, clusters, power, mcse, replicates, failed`, and `limit_clusters`, the starting value.

    Examples
    --------
    With the `study` of `Study`'s example:

    >>> geesim.power(study, "arm", 0.8, mcse=0.02, quiet=True)["limit_clusters"].round().tolist()
    [385.0]
    """
    from geesim.experiments.planning import power

    return power.power(as_study(study, seed=seed), parameter, target, mcse, quiet=quiet)
