"""The commands for writing a study and asking about it."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import geesim
from geesim.cli.common import Quiet, Seed, StudyFile, TableOrCsv, print_csv
from geesim.core.errors import choose

_HEADINGS = {"study": "Published studies", "generator": "Generators", "method": "Methods"}


def catalogue() -> None:
    """List the published studies, the generators and the methods."""
    blocks = []
    for kind, rows in geesim.catalogue().groupby("kind", sort=False):
        blocks.append(
            "\n".join([_HEADINGS[kind], *(f"  {row.name:<21}{row.description}" for row in rows.itertuples())])
        )
    print("\n\n".join(blocks))


def new(
    name: Annotated[str, Argument(help="The study's name; that of a published study gives a copy of it.")] = "my-study",
    out: Annotated[Path | None, Option(metavar="FILE", help="By default NAME.toml.")] = None,
) -> None:
    """Write a commented study file that runs."""
    path = geesim.new(name, out)
    print(f"Wrote {path}. Next: geesim check {path}")


def schema() -> None:
    """Print the JSON Schema of study files, for editors."""
    print(json.dumps(geesim.schema(), indent=1))


def check(study: StudyFile, format: TableOrCsv = "table") -> None:
    """Validate every scenario, and show what it attains and costs."""
    choose("format", format, ("table", "csv"))
    table = geesim.check(study)
    if format == "csv":
        return print_csv(table)
    from geesim.results.manifest import describe

    factors = list(table.columns[1 : list(table.columns).index("quantity")])
    for number, rows in table.groupby("scenario"):
        print(describe(number, rows[factors].dropna(axis=1).to_dict("records")[0] if factors else {}))
        for quantity, own in rows.groupby("quantity", sort=False):
            print(*_check_lines(quantity, own), sep="\n")
        print(*(f"  {line}\n" for line in table.attrs["schedules"][number].splitlines()), sep="", end="")
        print(*(f"  Note: {note}\n" for note in table.attrs["notes"][number]), sep="")
    seconds, megabytes = (
        table.loc[table["quantity"] == name, "attained_max"].sum() for name in ("seconds", "megabytes")
    )
    count = table["scenario"].nunique()
    print(
        f"{count} valid {'scenario' if count == 1 else 'scenarios'}. Expected time: {_duration(seconds)} on one core. "
        f"Expected disk: {megabytes:,.1f} MB."
    )
    return None


def _check_lines(quantity: str, rows: Any) -> list[str]:
    if quantity in ("seconds", "megabytes"):
        value = rows["attained_max"].iloc[0]
        return [
            f"  {'expected time':<34}{_duration(value)}"
            if quantity == "seconds"
            else f"  {'expected disk':<34}{value:,.2f} MB"
        ]
    if quantity.partition(" (")[0] in ("clusters", "size", "members"):
        ends = dict.fromkeys(f"{rows[end].iloc[0]:,.0f}" for end in ("attained_min", "attained_max"))
        return [f"  {quantity:<33} {' to '.join(ends)}"]
    lines = []
    for side in ("requested", "attained"):
        spans = [
            (_span(low, high), visit)
            for low, high, visit in rows[[f"{side}_min", f"{side}_max", "visit"]]
            .fillna({"visit": 0})
            .itertuples(index=False)
        ]
        by_visit, overall = [text for text, visit in spans if visit], [text for text, visit in spans if not visit]
        if len(by_visit) > 12 and len(set(by_visit)) == 1:
            by_visit = [f"{by_visit[0]} at each"]
        elif len(by_visit) > 12:
            by_visit = [*by_visit[:6], "...", *by_visit[-2:]]
        if any(by_visit + overall):
            text = ", ".join(by_visit) + "".join(f"; overall {text}" if by_visit else text for text in overall)
            label = f"{quantity} by visit" if by_visit else quantity
            if quantity not in ("missing", "mean size") and not {"intercept", "coefficient"} & set(quantity.split()):
                label += f", {side}"
            lines.append(f"  {label:<33} {text}")
    return lines


def _span(low: float, high: float) -> str:
    ends = dict.fromkeys(f"{round(value, 3) + 0.0:.3f}" for value in (low, high))
    return "" if "nan" in ends else " to ".join(ends)


def _duration(seconds: float) -> str:
    return (
        f"{seconds:.1f} s"
        if seconds < 120
        else f"{seconds / 60:.0f} min"
        if seconds < 7200
        else f"{seconds / 3600:,.1f} h"
    )


def sample(
    study: Annotated[Path, Argument(metavar="STUDY.toml|DIR", help="A study file, or a run's folder.")],
    scenario: Annotated[int, Option(metavar="I", help="From 0.")] = 0,
    replicate: Annotated[int, Option(metavar="R", help="From 0.")] = 0,
    seed: Seed = None,
) -> None:
    """Print one replicate's data as CSV."""
    print_csv((data := geesim.sample(study, scenario, replicate, seed=seed)).assign(y=data["y"].convert_dtypes()))


def limit(study: StudyFile, format: TableOrCsv = "table") -> None:
    """Find large-sample bias, spread and efficiency, with no simulation."""
    choose("format", format, ("table", "csv"))
    table = geesim.limit(study)
    if format == "csv":
        print_csv(table)
    else:
        from geesim.results.tables.layouts import summary_tables

        print("\n".join(own.to_markdown() for own in summary_tables(table)))


def power(
    study: StudyFile,
    parameter: Annotated[str, Option(metavar="P", help="The parameter or estimand that is tested, or a joint test.")],
    target: Annotated[float, Option(help="The power wanted.")] = 0.8,
    mcse: Annotated[float, Option(help="The Monte Carlo error allowed in the power.")] = 0.004,
    seed: Seed = None,
    format: TableOrCsv = "table",
    quiet: Quiet = False,
) -> None:
    """Find the number of clusters for a target power."""
    choose("format", format, ("table", "csv"))
    table = geesim.power(study, parameter, target, mcse=mcse, seed=seed, quiet=quiet)
    if format == "csv":
        print_csv(table)
    else:
        print(table.round({"power": 3, "mcse": 3, "limit_clusters": 1}).to_string(index=False, na_rep=""))
