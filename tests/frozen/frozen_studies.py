"""Studies whose data and fits must never change, and the script that recorded them.

People publish their seeds, so a study that ran in a release must draw the same data in every later one. The values in
`first-release.json` were recorded by `python tests/frozen/frozen_studies.py`, those up to "tie" at commit d89eaa4.
The script only adds studies that the file lacks; it never replaces a value.

Between them the studies use every generator and method, and each way of drawing: one multinomial draw, counted
records, and cluster by cluster in chunks of 50, 10 and 1.
"""

import hashlib
import json
import tempfile
from pathlib import Path

import numpy as np

import geesim

RECORD = Path(__file__).with_name("first-release.json")
DRAWN, FITTED = (0, 1, 57, 120), 3

ARM, TIME = {"levels": [0, 1]}, {"values": [0, 1, 2, 3]}
DOSE, AGE = {"uniform": [-1, 1], "per": "observation"}, {"normal": [0, 0.5]}
AT_RANDOM = {"model": "previous", "coefficients": {"previous": 1.0}, "missing": 0.2}
LOG_OR = {"model": "1", "coefficients": {"Intercept": 0.8}}
EVERY_SANDWICH = ["robust", "bc1", "bc2", "bc3"]
GEE = {"method": "gee", "working": "exchangeable"}


def study(generator, estimators=None, *, clusters=150, size=4, covariates=None, top=None, **outcome):
    usual = {
        "generator": generator,
        "mean": "arm + visit",
        "coefficients": {"Intercept": -0.6, "arm": 0.4, "visit": 0.1},
    }
    if "log_odds_ratio" not in outcome:
        usual["correlation"] = {"structure": "exchangeable", "value": 0.2}
    return {
        "replicates": FITTED,
        "seed": 20090,
        "design": {"clusters": clusters, "size": size, "covariates": {"arm": ARM} | (covariates or {})},
        "outcome": {key: value for key, value in (usual | outcome).items() if value is not None},
        "estimators": estimators or {"GEE": GEE},
        **(top or {}),
    }


def linear(**coefficients):
    return {"mean": " + ".join(coefficients), "coefficients": {"Intercept": -0.4, **coefficients}}


def ordinal(**coefficients):
    return {"mean": " + ".join(coefficients), "coefficients": coefficients, "cutpoints": [-0.8, 0.2, 1.1]}


def coin_tosses(design, rng):
    return (rng.random(len(design)) < design["mean"]).astype(int)


UNWEIGHTED = {
    "independence": {"method": "gee", "covariance": [*EVERY_SANDWICH, "model"]},
    "exchangeable": GEE | {"covariance": [*EVERY_SANDWICH, "model"]},
    "ar1": {"method": "gee", "working": "ar1", "link": "probit"},
    "m-dependent": {"method": "gee", "working": "m-dependent", "lags": 2},
    "unstructured": {"method": "gee", "working": "unstructured"},
    "fixed": {"method": "gee", "working": "fixed", "matrix": (0.3 + 0.7 * np.eye(4)).tolist()},
    "prentice": {"method": "prentice", "adjustment": "mmee", "covariance": EVERY_SANDWICH},
    "prentice-ar1": {"method": "prentice", "working": "ar1", "pair_variance": "reduced"},
    "lipsitz": {"method": "lipsitz", "scale": "fisher-z"},
    "alr": {"method": "alr", "association": "lag(visit)", "covariance": ["robust", "heagerty-zeger"]},
    "alr-unstructured": {"method": "alr", "working": "unstructured"},
    "orth": {"method": "orth", "adjustment": "mmee-symmetric", "covariance": ["robust", "bc2"]},
    "orth-madsen": {"method": "orth", "lambda": "madsen"},
    "pairwise-likelihood": {"method": "pairwise-likelihood"},
    "gee2": {"method": "gee2", "covariance": ["robust", "model"]},
    "transition": {"method": "transition", "order": 2},
}
WEIGHTED = {
    "wgee": {"method": "wgee", "working": "ar1", "dropout": "previous", "covariance": ["robust", "known-weights"]},
    "wgee-cluster": {"method": "wgee", "working": "exchangeable", "dropout": "previous + arm", "weights": "cluster"},
    "wgee-true": {"method": "wgee", "dropout": "true"},
    "wgee-current": {"method": "wgee", "dropout": "previous", "current": 0.3},
    "efficient": {"method": "efficient", "dropout": "previous"},
    "efficient-iterated": {"method": "efficient", "dropout": "previous + C(visit)", "iterate": True},
    "prentice-weighted": {"method": "prentice", "dropout": "previous", "weighted": "mean"},
    "alr-weighted": {"method": "alr", "dropout": "previous", "weights": "observation"},
}
SATURATED = {name: {"method": name, "dropout": "saturated"} for name in ("wgee", "efficient")}
FOR_ORDINAL = {
    **{name: {"method": "gee", "working": name} for name in ("independence", "exchangeable", "ar1", "unstructured")},
    "printed": GEE | {"form": "printed"},
    "rescaled": GEE | {"rescale": True, "covariance": EVERY_SANDWICH},
    "alr": {"method": "alr"},
    "orth": {"method": "orth"},
    "transition": {"method": "transition"},
}
WITH_DROPOUT = {"dropout": AT_RANDOM}

STUDIES = {
    "discrete": study("conditional-linear", UNWEIGHTED | WEIGHTED, top=WITH_DROPOUT),
    "continuous": study(
        "conditional-linear",
        UNWEIGHTED | WEIGHTED,
        covariates={"dose": DOSE, "age": AGE},
        top=WITH_DROPOUT,
        **linear(arm=0.4, dose=0.3, age=0.2),
    ),
    "saturated": study("conditional-linear", SATURATED, clusters=1000, top=WITH_DROPOUT),
    "auxiliary": study(
        "conditional-linear",
        {"efficient": {"method": "efficient", "dropout": "previous", "auxiliary": "v"}},
        clusters=400,
        covariates={"v": {"given_outcomes": {"all": 0.9, "none": 0.1, "mixed": 0.5}}},
        top=WITH_DROPOUT,
    ),
    "nonignorable-and-missed": study(
        "conditional-linear",
        {"GEE": GEE, "monotone": {"method": "wgee", "dropout": "previous", "monotone": True}},
        size=6,
        top={
            "dropout": {"model": "current + arm", "coefficients": {"current": 0.5, "arm": 0.2}, "missing_at_end": 0.3},
            "missed": {"coefficients": {"Intercept": -2.0}},
        },
    ),
    "clipped": study("conditional-linear", clip=True, correlation={"structure": "exchangeable", "value": -0.2}),
    "serial-log-link": study(
        "conditional-linear",
        size=12,
        link="log",
        coefficients={"Intercept": -1.2, "arm": 0.2, "visit": 0.02},
        correlation={"structure": "ar1", "value": 0.4},
    ),
    "odds-ratios": study(
        "conditional-linear",
        {"ALR": {"method": "alr", "association": "same(side) + lag(time) + arm"}},
        covariates={"time": {"values": [0, 0, 3, 3]}, "side": {"values": list("LRLR")}},
        log_odds_ratio={
            "model": "same(side) + lag(time)",
            "coefficients": {"Intercept": 0.8, "same(side)": 0.3, "lag(time)": -0.1},
        },
    ),
    "formulas": study(
        "conditional-linear",
        {
            "own": GEE,
            "coded": GEE | {"mean": "C(group, contr.sum) * C(time) + np.log(dose + 2)"},
            "cut": GEE | {"mean": "0 + group + I(time > 1) + I(time / time.max()) + np.where(dose > 0, dose, 0)"},
        },
        covariates={"group": {"levels": ["placebo", "drug"]}, "time": TIME, "dose": DOSE},
        mean="group * center(time) + I(time**2) + offset(dose / 4)",
        coefficients={
            "Intercept": -0.5,
            "group[T.drug]": 0.3,
            "center(time)": 0.1,
            "I(time ** 2)": 0.02,
            "group[T.drug]:center(time)": -0.1,
        },
    ),
    "polynomial": study(
        "conditional-linear", {"GEE": GEE | {"mean": "arm + poly(time, 2)"}}, covariates={"time": TIME}
    ),
    "dealt-sizes": study("conditional-linear", size=[2, 5, 3], top=WITH_DROPOUT),
    "poisson-sizes": study("copula", size={"poisson": 3}, covariates={"sex": {"bernoulli": 0.4}}),
    "uniform-sizes": study(
        "conditional-linear",
        size={"uniform": [2, 6]},
        covariates={"dose": DOSE},
        top={"dropout": {"model": "previous", "coefficients": {"previous": 1.0}, "missing_at_end": 0.3}},
        **linear(arm=0.4, dose=0.3),
    ),
    "many-clusters": study("conditional-linear", clusters=1000, covariates={"age": AGE}, **linear(arm=0.4, age=0.2)),
    "large-clusters": study(
        "conditional-linear",
        clusters=30,
        size=150,
        covariates={"dose": DOSE},
        correlation={"value": 0.02},
        **linear(arm=0.4, dose=0.1),
    ),
    "moments": study("moments", size=3, higher={"3": 0.11}, **linear(arm=0.1)),
    "bahadur": study("bahadur", higher={"3": 0.05}, top=WITH_DROPOUT),
    "bahadur-clipped": study("bahadur", covariates={"dose": DOSE}, clip=True, **linear(dose=1.0)),
    "thresholded": study("thresholded-normal", top=WITH_DROPOUT),
    "thresholded-counted": study("thresholded-normal", size=5),
    "thresholded-continuous": study("thresholded-normal", clusters=60, covariates={"dose": DOSE}, **linear(dose=0.5)),
    **{
        f"{name}{kind}": study(
            name, clusters=40, size=size, covariates=more, **linear(arm=0.4, **dict.fromkeys(more, 0.2))
        )
        for name in ("beta-binomial", "morel-neerchal", "madsen")
        for kind, size, more in (("", 4, {}), ("-large", {"choices": [10, 30, 30]}, {"age": AGE}))
    },
    "gange": study("gange", log_odds_ratio=LOG_OR),
    "gange-ordinal": study("gange", FOR_ORDINAL, size=3, log_odds_ratio=LOG_OR, **ordinal(arm=0.4, visit=0.1)),
    "gange-shared": study("gange", size=3, log_odds_ratio=LOG_OR, shared_uniforms=True, **ordinal(arm=0.4)),
    "copula": study("copula", size=8, correlation={"structure": "ar1", "value": 0.5, "latent": True}),
    "copula-ordinal": study(
        "copula",
        FOR_ORDINAL | {"wgee": WEIGHTED["wgee-cluster"]},
        size=3,
        covariates={"age": AGE},
        top=WITH_DROPOUT,
        **ordinal(arm=0.4, age=0.5),
    ),
    "plug-in": study("python", function=coin_tosses),
    # Half leave after an event. At such a tie the last bit of a probability decides a multinomial draw.
    "tie": study(
        "thresholded-normal",
        mean="x + visit",
        coefficients={"Intercept": -1.0, "x": 1.0, "visit": 0.2},
        correlation={"structure": "ar1", "value": 0.5},
        top={
            "design": {"clusters": 500, "size": 4, "covariates": {"x": {"bernoulli": 0.2}}},
            "dropout": {"model": "previous", "coefficients": {"Intercept": -2.0, "previous": 2.0}},
        },
    ),
    "rivals": study(
        "conditional-linear",
        {
            "mi-gee": {"method": "mi-gee", "working": "ar1"},
            "dr-gee": {"method": "dr-gee", "dropout": "previous"},
            "glmm": {"method": "glmm"},
            "qif": {"method": "qif", "working": "ar1"},
            "firth": GEE | {"penalty": "firth"},
            **{name: GEE | {"analyse": name} for name in ("complete", "completers", "locf")},
        },
        top=WITH_DROPOUT,
    ),
    "normal-with-gaps": study(
        "copula",
        {"mi-gee": {"method": "mi-gee", "imputations": 3}, "wgee": {"method": "wgee", "missed": "visit"}},
        family="gaussian",
        top={"missed": {"missing": 0.15, "first": True}},
    ),
    **{
        f"intercepts-{family}": study(
            "random-intercept", family=family, correlation=None, random={"cluster": 0.7}, **more
        )
        for family, more in (("binomial", {}), ("poisson", {}), ("negative-binomial", {"dispersion": 0.5}))
    },
    "gamma": study("copula", family="gamma", dispersion=0.5),
    "wedge": study(
        "conditional-linear",
        {"maee": {"method": "maee", "working": "nested"}, "means": {"method": "cluster-means", "mean": "1"}},
        correlation={"structure": "nested", "value": {"cluster": 0.02, "period": 0.05}},
        top={
            "design": {
                "clusters": 12,
                "units": [
                    {"name": "period", "size": 4, "time": True},
                    {"name": "person", "size": {"gamma": {"mean": 10, "cv": 0.3}}},
                ],
                "covariates": {"treated": {"schedule": "stepped-wedge"}},
            }
        },
        **linear(treated=0.3),
    ),
}


def digests(name):
    """A hash of each replicate's data. Covariates are rounded, since a library's last digit may differ."""
    own = geesim.Study(name=name, **STUDIES[name])
    texts = (geesim.sample(own, 0, r).to_csv(index=False, float_format="%.9f", lineterminator="\n") for r in DRAWN)
    return [hashlib.sha256(text.encode()).hexdigest()[:16] for text in texts]


def fits(name, folder):
    """For each estimator, covariance and parameter: the statuses, the estimates, and the standard errors."""
    geesim.run(geesim.Study(name=name, **STUDIES[name]), folder, workers=1, report=False, quiet=True)
    stored = geesim.replicates(folder).groupby(["estimator", "covariance", "parameter"], sort=False)
    return {
        " | ".join(key): [list(rows["status"]), *([_rounded(x) for x in rows[column]] for column in ("estimate", "se"))]
        for key, rows in stored
    }


def truths(folder):
    (scenario,) = json.loads((Path(folder) / "study.json").read_text(encoding="utf-8"))["scenarios"]
    return {label: entry["truths"] for label, entry in scenario["estimators"].items()}


def _rounded(x):
    return None if np.isnan(x) else float(f"{x:.10g}")


if __name__ == "__main__":
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    for new in (name for name in STUDIES if name not in record):
        with tempfile.TemporaryDirectory() as scratch:
            record[new] = {"data": digests(new), "fits": fits(new, scratch), "truths": truths(scratch)}
    lines = (f"{json.dumps(name)}: {json.dumps(entry, separators=(',', ':'))}" for name, entry in record.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
