"""Small runs as geesim 1.0 stored them. This was run at commit d89eaa4, in this folder."""

import geesim

ARM, TIME = {"levels": [0, 1]}, {"values": [0, 1, 2, 3]}


def study(fitted, mean="arm", coefficients=None, **covariates):
    return geesim.Study(
        replicates=3,
        design={"clusters": 40, "size": 4, "covariates": {"arm": ARM, "t": TIME} | covariates},
        outcome={
            "generator": "conditional-linear",
            "mean": mean,
            "coefficients": {"Intercept": -0.2} | (coefficients or {"arm": 0.3}),
            "correlation": {"value": 0.1},
        },
        estimators={"GEE": {"method": "gee", "mean": fitted}, "Probit": {"method": "gee", "link": "probit"}},
        summary={"reference": "GEE"},
    )


STUDIES = {
    "caret": study("arm", "I(t^2)", {"I(t ^ 2)": 0.1}),
    "lost-square": study("t + t^2"),
    "median": study("I(x > np.median(x))", x={"uniform": [0, 1]}),
    "centre": study("center(x)", x={"bernoulli": 0.3}),
    "overflow": study("I(n**3 / 1e18)", n={"levels": [10**6, 3 * 10**6, 4 * 10**6]}),
    "sound": study("arm + C(t) + np.log(t + 1):arm", "arm + center(t)", {"arm": 0.0, "center(t)": 0.1}),
}

if __name__ == "__main__":
    for name, own in STUDIES.items():
        geesim.run(own, name, report=False, quiet=True)
