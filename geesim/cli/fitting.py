"""The command `geesim fit`."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import geesim
from geesim.cli.common import Names, names, print_csv
from geesim.core.errors import InputError, choose

_SHOWN = {
    "estimates": "table",
    "covariance": "covariance",
    "odds-ratios": "odds_ratios",
    "working": "working_correlation",
    "qic": "qic",
    "candidates": "candidates",
    "score-tests": "score_tests",
    "hosmer-lemeshow": "hosmer_lemeshow",
    "dropout": "dropout_model",
    "weights": "weights",
}


def _text(help: str, metavar: str = "TEXT") -> Any:
    return Option(help=help, metavar=metavar, show_default=False)


def fit(
    data: Annotated[Path, Argument(help="CSV, TSV, Excel, Parquet, R, Stata, SAS or SPSS.", show_default=False)],
    formula: Annotated[str, _text("Such as 'y ~ arm * time'.", "F")],
    cluster: Annotated[str, _text("The column of cluster ids, or several, as in site,id.", "C")],
    time: Annotated[str | None, _text("The column of visits, times or dates.", "T")] = None,
    visits: Annotated[
        Names, _text("within, distinct, or a list of labels in order or of planned times.", "A,B")
    ] = None,
    units: Annotated[Names, _text("The columns that group a cluster's rows, outermost first.", "A,B")] = None,
    family: Annotated[
        str, Option(help="binomial, ordinal, poisson, negative-binomial, gaussian or gamma.")
    ] = "binomial",
    link: Annotated[str | None, _text("logit, probit, cloglog, log, identity or inverse.")] = None,
    method: Annotated[str, Option(help="See geesim list.")] = "gee",
    working: Annotated[
        str | None, _text("independence, exchangeable, ar1, m-dependent, unstructured, fixed, nested or decay.")
    ] = None,
    choose_by: Annotated[
        str | None, Option("--choose", help="A criterion, such as qic or cic, for a list in --working or for --mean.")
    ] = None,
    mean: Annotated[Names, _text("With --choose: a further candidate for the mean. Repeat it for more.")] = None,
    association: Annotated[str | None, _text("A formula over pairs, such as 'lag(visit)'.")] = None,
    dropout: Annotated[str | None, _text("The model for leaving, such as 'previous + arm'.")] = None,
    covariance: Annotated[Names, _text("Such as robust, model, bc1, bc2, bc3, mbn or pan.", "A,B")] = None,
    df: Annotated[str | None, _text("A number, 'K - p', satterthwaite, fay-graubard or pan-wall.")] = None,
    weights: Annotated[str | None, _text("observation or cluster.")] = None,
    adjustment: Annotated[str | None, _text("mmee, or mmee-symmetric (also called maee).")] = None,
    lambda_: Annotated[str | None, Option("--lambda", help="A number, moment, or an exchangeable generator.")] = None,
    order: Annotated[int | None, _text("Of a transition model.", "N")] = None,
    monotone: Annotated[bool, Option("--monotone", help="Drop the observations that follow a missed visit.")] = False,
    option: Annotated[Names, _text("Any other option of the method, such as scale=correlation.", "KEY=VALUE")] = None,
    offset: Annotated[str | None, _text("A column or an expression, such as 'log(years)'.")] = None,
    trials: Annotated[str | None, _text("The column of trials, of which the outcome counts the events.", "N")] = None,
    case_weights: Annotated[str | None, _text("A column of your own weights.", "W")] = None,
    dispersion: Annotated[str | None, _text("The scale of model-based errors and QIC.", "pearson|X")] = None,
    reference: Annotated[Names, _text("A covariate's reference level.", "COLUMN=LEVEL")] = None,
    event: Annotated[str | None, _text("The value of a binary outcome that is modelled.")] = None,
    levels: Annotated[Names, _text("The levels of an ordinal outcome, lowest first.", "A,B")] = None,
    absent: Annotated[str, Option(help="For weights: whether absent last visits were missed or unplanned.")] = "missed",
    missing: Annotated[Names, _text("Codes that mean missing, as in --missing=-99,999.", "[COLUMN=]CODE")] = None,
    keep: Annotated[Names, _text("Codes that do not, such as NA.", "[COLUMN=]CODE")] = None,
    wide: Annotated[Names, _text("Variables with a column for each visit: y for y1, y2, ...", "A,B")] = None,
    columns: Annotated[Names, _text("The columns' names, for a file with no header.", "A,B")] = None,
    dates: Annotated[str | None, _text("day-first, month-first or year-first, if the file leaves it in doubt.")] = None,
    decimal: Annotated[str | None, _text("The decimal mark, if the file leaves it in doubt.", ".|,")] = None,
    encoding: Annotated[str | None, _text("Such as cp1250.")] = None,
    sheet: Annotated[str | None, _text("Of a workbook, or a data frame of an .RData file.")] = None,
    level: Annotated[float, Option(help="Of the intervals.")] = 0.95,
    show: Annotated[Names, _text(f"Any of {', '.join(_SHOWN)}.", "A,B")] = None,
    contrast: Annotated[Names, _text("Estimate an expression, such as 'arm + 3 * arm:time'.", "EXPR")] = None,
    test: Annotated[Names, _text("A joint Wald test of terms or equations.", "A,B")] = None,
    effect: Annotated[Names, _text("Compare the average mean at a covariate's last and first level.", "COLUMN")] = None,
    effect_scale: Annotated[str, Option(metavar="difference|ratio|odds-ratio")] = "difference",
    null: Annotated[float, Option(help="The value that --contrast and --effect test.")] = 0.0,
    alternative: Annotated[str, Option(metavar="two-sided|greater|less", help="For those tests.")] = "two-sided",
    predict: Annotated[Path | None, _text("The means at the rows of this file.", "FILE")] = None,
    average: Annotated[Path | None, _text("The mean averaged over the rows of this file.", "FILE")] = None,
    average_weights: Annotated[str | None, _text("That file's column of weights.", "COLUMN")] = None,
    average_by: Annotated[str | None, _text("One average for each value of this column.", "COLUMN")] = None,
    strata: Annotated[Names, _text("Fit each stratum on its own, and average the estimates.", "A,B")] = None,
    shares: Annotated[Names, _text("The strata's weights, such as young/male=0.3.", "STRATUM=W")] = None,
    sensitivity: Annotated[
        str | None, _text("Log odds ratios of leaving for the unseen outcome.", "FROM:TO:STEP")
    ] = None,
    plot: Annotated[Path | None, _text("Save the plot of --sensitivity as PNG, PDF or SVG.", "FILE")] = None,
    plot_parameter: Annotated[str, Option(metavar="P", help="What that plot shows.")] = "change",
    format: Annotated[str, Option(metavar="table|csv|json")] = "table",
) -> None:
    """Fit a model to real data."""
    choose("format", format, ("table", "csv", "json"))
    if (null or alternative != "two-sided") and not (contrast or effect):
        raise InputError("--null and --alternative belong to --contrast or --effect; name what is to be tested.")
    if plot and not sensitivity:
        raise InputError(
            "--plot draws the sensitivity analysis; add --sensitivity, such as --sensitivity=-0.5:0.5:0.1."
        )
    options: dict[str, Any] = {"cluster": cluster, "time": time, "family": family, "link": link, "method": method}
    options |= {
        "working": names([working]) if working and "," in working else working,
        "choose": choose_by,
        "mean": mean or None,
        "association": association,
        "dropout": dropout,
        "covariance": names(covariance) or None,
    }
    options |= {
        "weights": weights,
        "adjustment": adjustment,
        "lambda": _value(lambda_),
        "order": order,
        "monotone": monotone or None,
    }
    options |= {
        "offset": offset,
        "reference": _pairs(names(reference)),
        "event": event,
        "levels": names(levels) or None,
    }
    options |= {"absent": absent, "decimal": decimal, "encoding": encoding, "sheet": sheet, "dates": dates}
    options |= {"trials": trials, "case_weights": case_weights, "dispersion": _value(dispersion), "df": _value(df)}
    lists = {"visits": visits, "missing": missing, "keep": keep, "wide": wide, "columns": columns, "units": units}
    options |= {key: names(values) or None for key, values in lists.items()}
    if len(rule := names(visits)) == 1:
        options["visits"] = rule[0]
    options |= {key.replace("-", "_"): _value(value) for key, value in _pairs(option or []).items()}
    if strata:
        if show or contrast or effect or test or predict or average or sensitivity:
            raise InputError("--strata gives only the estimates and their average; ask the other questions of one fit.")
        given = {name: _number(share) for name, share in _pairs(names(shares)).items()} or None
        table = geesim.fit_strata(data, formula, strata=names(strata), shares=given, level=level, **options)
        print(*(f"Note: {note}\n" for note in table.attrs["notes"]), sep="", end="", file=sys.stderr)
        _print({"strata": table}, format, {})
        raise typer.Exit(int((table["status"] != "converged").any()))

    fitted = geesim.fit(data, formula, **options)
    sections = dict(
        _shown(fitted, [choose("section", name, _SHOWN) for name in names(show)], options["covariance"], level)
    )
    if fitted.converged:
        import pandas as pd

        tested: dict[str, Any] = {"level": level, "null": null, "alternative": alternative}
        if contrast:
            sections["contrasts"] = fitted.contrast(*contrast, **tested).reset_index()
        if effect:
            sections["effects"] = pd.concat(
                fitted.effect(own, effect_scale, **tested) for own in names(effect)
            ).reset_index()
        if test:
            sections["tests"] = pd.DataFrame([{"hypothesis": text, **fitted.wald(*names([text]))} for text in test])
        if predict:
            sections["predictions"] = fitted.predict(predict, level=level)
        if average:
            sections["averages"] = fitted.average(average, weights=average_weights, by=average_by, level=level)
        if sensitivity:
            sections["sensitivity"] = fitted.sensitivity(_sweep(sensitivity), level=level)
        if plot:
            geesim.plot_sensitivity(sections["sensitivity"], plot, parameter=plot_parameter)

    summary, estimates = fitted.summary(level=level), dict(_shown(fitted, ["estimates"], options["covariance"], level))
    if format == "table":
        print(summary)
        weighted = dict(_shown(fitted, ["dropout", "weights"] if dropout else [], None, level))
        sections = {name: table for name, table in (weighted | sections).items() if name != "estimates"}
    else:  # what was assumed and dropped must be seen, though standard output holds only data
        print("\n".join([summary.split("\n\n")[0], *(f"Note: {note}" for note in fitted.notes)]), file=sys.stderr)
        sections = estimates | sections if format == "json" or not sections else sections
    _print(
        sections,
        format,
        {"status": fitted.status, **fitted.counts, "diagnostics": fitted.diagnostics, "notes": fitted.notes},
    )
    raise typer.Exit(int(not fitted.converged))


def _shown(fitted: Any, sections: list[str], covariances: list[str] | None, level: float) -> Iterator[tuple[str, Any]]:
    import pandas as pd

    for name in sections if fitted.converged else ():
        if name == "estimates" and covariances and len(covariances) > 1:
            tables = [fitted.table(level=level, covariance=c).reset_index().assign(covariance=c) for c in covariances]
            yield name, pd.concat(tables)
            continue
        found = getattr(fitted, _SHOWN[name])(
            **{"level": level} if name in ("estimates", "odds-ratios", "dropout") else {}
        )
        yield name, found.to_frame().T if isinstance(found, pd.Series) else found.reset_index()


def _print(sections: dict[str, Any], format: str, about: dict[str, Any]) -> None:
    from geesim.realdata.questions.display import frame_text

    if format == "json":
        content = about | {
            name: table.astype(object).where(table.notna(), None).to_dict("records") for name, table in sections.items()
        }
        print(json.dumps(json.loads(json.dumps(content, default=str), parse_constant=lambda _: None), indent=1))
        return
    for i, (name, table) in enumerate(sections.items()):
        if format == "csv":
            if i:
                print()
            print_csv(table)
        else:
            print(f"\n{name.replace('-', ' ').capitalize().replace('Qic', 'QIC')}\n{frame_text(table)}")


def _pairs(items: list[str]) -> dict[str, str]:
    if wrong := [item for item in items if "=" not in item]:
        raise InputError(f"'{wrong[0]}' should be a name, = and a value.")
    return {key.strip(): value.strip() for key, _, value in (item.partition("=") for item in items)}


def _value(text: str | None) -> Any:
    """A number, true, false or a list as JSON writes them; anything else is text."""
    try:
        return None if text is None else json.loads("0" + text if text.startswith(".") else text)
    except ValueError:
        return text


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"'{text}' should be a number.") from None


def _sweep(text: str) -> list[float]:
    if ":" not in text:
        return [_number(part) for part in text.split(",")]
    start, stop, step = (_number(part) for part in [*text.split(":"), "0.1"][:3])
    if not (step > 0 and 0 <= (stop - start) / step <= 200):
        raise InputError(f"the sweep '{text}' should rise in at most 200 steps, as -0.5:0.5:0.1 does.")
    return [round(start + i * step, 10) + 0.0 for i in range(int((stop - start) / step + 1e-9) + 1)]
