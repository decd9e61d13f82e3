"""The result of `geesim.fit`."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from geesim.core.arrays import Array
from geesim.core.classes import pair_index
from geesim.core.errors import InputError, StudyWarning, choose
from geesim.core.status import MEANINGS, Status
from geesim.core.text import number_text
from geesim.estimators import build
from geesim.estimators.mean import Margins
from geesim.estimators.methods.gee import GEE
from geesim.realdata.coding.identifiers import identify
from geesim.realdata.files.reading import Data
from geesim.realdata.preparing import Prepared
from geesim.realdata.questions import assessment, display, prediction, remarks, weighting
from geesim.realdata.questions.inference import chi_square, hypotheses, intervals, linear
from geesim.realdata.request import Request
from geesim.results.measures import critical_value


class Fit:
    """A marginal model fitted to real data. Printing it gives a summary.

    Attributes
    ----------
    status : str
        "converged", or the reason for failure. A failed fit has NaN for every estimate, and refuses further questions.
    estimates : Series
        The mean's parameters and then the association's.
    diagnostics : dict
        By-products with no standard error, such as `rho`, `lambda`, `max_weight` and `dispersion`.
    counts : dict
        `clusters`, `observations`, `clusters_dropped`; `after_gap`, the observations dropped for following a missed
        visit; and `rows_dropped`, all the other rows lost.
    notes : list of str
        What was assumed in reading the data.

    Every `covariance` argument names one of those that the fit was asked for, by default the first.
    """

    def __init__(self, formula: str, request: Request, prepared: Prepared) -> None:
        self._formula, self._request, self._prepared = formula, request, prepared
        self._method = method = build(request.options, prepared.layout)
        self._fits = fits = method.fit(prepared.batch)
        self._names = pd.Index(method.parameters, name="parameter")
        lacking = [name for name, V in fits.covariances.items() if not np.isfinite(V).all()]
        self.status = Status(
            fits.status[0] or (Status.NO_STANDARD_ERROR if len(lacking) == len(fits.covariances) else 0)
        ).label
        self.estimates = pd.Series(fits.estimates[0] if self.converged else np.nan, self._names, name="estimate")
        self.diagnostics = {name: float(values[0]) for name, values in fits.diagnostics.items()}
        if "dispersion" in fits.extras and not method.mean.ordinal and self.converged:
            self.diagnostics["dispersion"] = float(fits.extras["dispersion"][0])
        self.counts, self.notes = dict(prepared.account.counts), list(dict.fromkeys(prepared.notes))
        if self.diagnostics.get("rescaled") == 1:
            self.notes.append("The stated working blocks gave no fit, so they were rescaled to each cluster's margins.")
            if (shrinkage := fits.extras["shrinkage"][0]) < 1:
                self.notes.append(f"The blocks between visits were also multiplied by {shrinkage:g}.")
        if self.diagnostics.get("pooled_A") == 1:
            self.notes.append(
                "The estimates of the matrix A were unsound, so one pooled or exchangeable A was used for all subjects."
            )
        if request.options.method == "transition":
            self.notes.append("Only the outcomes whose earlier visits were observed are modelled and counted.")
        self.notes += (
            remarks.on_levels(method)
            + remarks.on_weights(request, prepared)
            + remarks.on_dispersion(method, self.diagnostics)
        )
        self.notes += [f"The covariance '{name}' does not exist for these data." for name in lacking if self.converged]
        if self.converged and self.counts["clusters"] < 40 and request.options.covariance == ["robust"]:
            self.notes.append(
                "With so few clusters the robust standard errors tend to be too small; consider bc1 or bc2."
            )

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def se(self) -> pd.Series:
        """The standard errors under the first covariance."""
        return pd.Series(np.sqrt(np.diag(self.covariance())), self._names, name="se")

    def covariance(self, name: str | None = None) -> pd.DataFrame:
        return pd.DataFrame(self._fits.covariances[self._covariance(name)][0], self._names, self._names)

    def table(self, *, level: float = 0.95, covariance: str | None = None) -> pd.DataFrame:
        """`estimate, se, lower, upper, p_value` by parameter, from the normal distribution."""
        return intervals(self.estimates, np.sqrt(np.diag(self.covariance(covariance))), level)

    def contrast(self, *expressions: str, level: float = 0.95, covariance: str | None = None) -> pd.DataFrame:
        """The same for linear expressions in the parameters, such as "arm + 3 * arm:time"."""
        self._require_converged()
        L, constant = hypotheses(expressions, list(self._names), {}, self._aliases)
        L = self._fits.in_theta(L)
        estimate = pd.Series(L @ self._fits.theta[0] + constant, list(expressions))
        return intervals(estimate, prediction.standard_errors(L, self._V(covariance)), level)

    def odds_ratios(self, *expressions: str, level: float = 0.95, covariance: str | None = None) -> pd.DataFrame:
        """The exponentials of the log odds ratios, or of `expressions`. Under the log link they are ratios of means."""
        mean = self._method.mean
        in_mean = [
            name for name in mean.names[mean.cuts :] if name != "Intercept" and mean.link.name in ("logit", "log")
        ]
        expressions = expressions or (*in_mean, *(name for name in self._names if name.startswith("log_or:")))
        if not expressions or (
            mean.link.name not in ("logit", "log")
            and any(linear(e, list(self._names), self._aliases)[0][: len(mean.names)].any() for e in expressions)
        ):
            raise InputError(
                f"these parameters are not logarithms of ratios (the link is {mean.link.name}); see the estimates."
            )
        table = self.contrast(*expressions, level=level, covariance=covariance)
        ratios = np.exp(table[["estimate", "lower", "upper"]])
        return table.assign(**ratios, se=ratios["estimate"] * table["se"])

    def wald(self, *statements: str, covariance: str | None = None) -> pd.Series:
        """The joint test of statements such as "arm", "time[T.2] = time[T.3]" or "log_or:lag(visit) = 0".

        The name of a term says that all its parameters are 0, and so does "association" for the association's.
        """
        self._require_converged()
        groups = {term: own for term, own in self._method.mean.formula.terms.items() if own and term != "1"}
        groups["association"] = list(self._names[self._method.p :])
        L, constant = hypotheses(statements, list(self._names), groups, self._aliases)
        deviation = self._fits.in_theta(L) @ self._fits.theta[0] + constant
        return pd.Series(chi_square(L, deviation, self._V(covariance), self._fits.conditioning))

    def score_tests(self) -> pd.DataFrame:
        """A type 3 score test of each term of the mean, as in SAS's GENMOD."""
        self._require_converged()
        if self._request.options.method in ("efficient", "gee2"):
            raise InputError(f"score tests are not offered for '{self._request.options.method}'; use `wald`.")
        tests = {
            term: assessment.score_test(self._method, self._prepared.batch, L)
            for term, L in assessment.type3_hypotheses(self._method).items()
        }
        return pd.DataFrame.from_dict(tests, orient="index", columns=["chi_square", "df", "p_value"]).rename_axis(
            "term"
        )

    def qic(self, *, scale: float | None = None) -> pd.Series:
        """QIC and QICu.

        Models can be compared only at one `scale`. By default it is the fit's `dispersion`, and so for a Gaussian or
        gamma fit that stated none, its own estimate, with a warning.
        """
        self._require_unweighted("QIC")
        method, p = self._method, self._method.p
        V = method.fit(self._prepared.batch, covariances=["robust"]).V["robust"][0, :p, :p]
        stated, pearson = scale or method.options.dispersion, self._fits.extras.get("dispersion")
        used = float(method.scale(stated, pearson)[0])
        found = assessment.qic(method, self._margins, V, used)
        if stated == "pearson" or (stated is None and method.mean.family.dispersed):
            message = (
                f"QIC is at this fit's own dispersion, {used:.6g}, so it cannot be compared with another model's. "
                "Models need one scale: give each the dispersion of the largest, as in --dispersion X."
            )
            warnings.warn(message, StudyWarning, stacklevel=2)
        return found

    def hosmer_lemeshow(self, *, groups: int = 10) -> pd.Series:
        """Its p-value takes the observations as independent, as they are under a correct transition model."""
        self._require_unweighted("the Hosmer-Lemeshow test")
        if self._request.family != "binomial" or self._request.case_weights:
            raise InputError("the Hosmer-Lemeshow test is for binary outcomes with no case weights.")
        return assessment.hosmer_lemeshow(self._margins, groups)

    def working_correlation(self) -> pd.DataFrame:
        """Visit by visit, for GEE.

        For an ordinal outcome it is level by level, and the blocks within a visit are empty.
        """
        self._require_converged()
        if not isinstance(method := self._method, GEE):
            raise InputError("only GEE has a working correlation; this method's association is among its estimates.")
        n, alpha = min(method.layout.largest, 100), self._fits.extras["alpha"]
        (first, second), L = pair_index(n), alpha.shape[2]
        blocks = method.structure.between(alpha, first, second, self._margins)[0]
        matrix = np.full((n, n, L, L), 1.0 if L == 1 else np.nan)
        matrix[first, second], matrix[second, first] = blocks, np.swapaxes(blocks, 1, 2)
        times = self._prepared.visits.labels if self._prepared.visits and self._request.needs_visits else None
        labels = times[:n] if times else [str(j + 1) for j in range(n)]
        if L > 1:
            labels = [f"{visit}: {level}" for visit in labels for level in (self._prepared.outcome.levels or [])[:L]]
        return pd.DataFrame(matrix.swapaxes(1, 2).reshape(n * L, n * L), pd.Index(labels, name="visit"), labels)

    def predict(self, data: Data, *, level: float = 0.95, covariance: str | None = None) -> pd.DataFrame:
        """The rows of `data` with their `mean`, its `se`, and an interval found on the scale of the link."""
        columns, eta, design = self._at(data)
        link, se = self._method.mean.link, prediction.standard_errors(design, self._V_beta(covariance))
        mu, slope = link.inverse(eta)
        ends = np.sort([link.inverse(eta + sign * critical_value(level, None) * se)[0] for sign in (-1, 1)], axis=0)
        found = {"mean": mu, "se": np.abs(slope) * se, "lower": ends[0], "upper": ends[1]}
        return prediction.by_level(columns.table, self._prepared.outcome.levels, found)

    def average(
        self,
        data: Data,
        *,
        weights: str | None = None,
        by: str | None = None,
        level: float = 0.95,
        covariance: str | None = None,
    ) -> pd.DataFrame:
        """The mean over the rows of `data`, such as strata, with the column `weights`, for each value of `by`."""
        columns, eta, design = self._at(data, [name for name in (weights, by) if name])
        w = columns.numeric(weights) if weights else np.ones(len(eta))
        group, labels = identify(columns, by) if by else (np.zeros(len(eta), int), ["all"])
        if not ((w >= 0).all() and (group >= 0).all() and (np.bincount(group, w) > 0).all()):
            raise InputError("every row needs a weight of at least 0 and a group, and every group some weight.")
        shares = [w * (group == g) / w[group == g].sum() for g in range(len(labels))]
        mu, gradient = (
            np.array(part)
            for part in zip(*(prediction.average_mean(self._method.mean, eta, design, s) for s in shares), strict=True)
        )
        se, z = prediction.standard_errors(gradient, self._V_beta(covariance)), critical_value(level, None)
        found = {"mean": mu, "se": se, "lower": mu - z * se, "upper": mu + z * se}
        return prediction.by_level(
            pd.DataFrame({by or "rows": labels}), self._prepared.outcome.levels, found
        ).reset_index(drop=True)

    def dropout_model(self, *, level: float = 0.95) -> pd.DataFrame:
        """The fitted model for the logit of leaving. A saturated one gives the probability of leaving in each cell."""
        return weighting.dropout_table(self._method, self._prepared, level)

    def weights(self) -> pd.Series:
        """The spread of the weights in use: their number, mean, quantiles and effective number."""
        self._require_converged()
        return weighting.spread(self._method, self._fits)

    def sensitivity(self, current: Sequence[float] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Refit with dropout that depends on the unseen outcome (Perin 2009, section 2.4.2).

        `current` lists log odds ratios of leaving for the current outcome, by default -0.5 to 0.5; the dissertation's
        alpha_1 has the opposite sign. Besides the parameters, each refit gives `change`: the mean at the last visit
        less that at the first, averaged over the subjects.
        """
        options = self._request.options
        if options.method not in ("wgee", "efficient"):
            raise InputError("the sensitivity analysis varies the weights of 'wgee' or 'efficient'; fit one of them.")
        parts = []
        for value in np.round(np.linspace(-0.5, 0.5, 11), 1) if current is None else current:
            request = replace(self._request, options=options.model_copy(update={"current": float(value)}))
            refit = Fit(self._formula, request, self._prepared)
            change = weighting.change(refit._method, self._prepared, refit._fits.theta[0], refit._V(None), level)
            parts.append(
                pd.concat([refit.table(level=level), change])
                .reset_index()
                .assign(current=float(value), status=refit.status)
            )
        return pd.concat(parts, ignore_index=True)[
            ["current", "status", "parameter", "estimate", "se", "lower", "upper", "p_value"]
        ]

    def summary(self, *, level: float = 0.95) -> str:
        tables = (
            {name: self.table(level=level, covariance=name) for name in self._fits.covariances}
            if self.converged
            else {}
        )
        ending = (
            f"converged in {self._fits.iterations[0]} iterations"
            if self.converged
            else f"FAILED ({self.status}): {MEANINGS[self.status]}"
        )
        return display.summary(
            self._formula,
            self._method,
            self._prepared,
            ending,
            tables,
            self.diagnostics,
            self.notes,
            level,
        )

    def __repr__(self) -> str:
        return self.summary()

    def _V(self, name: str | None) -> Array:
        """A covariance in the coordinates of `Fits.theta`."""
        return self._fits.V[self._covariance(name)][0]

    def _covariance(self, name: str | None) -> str:
        return choose("covariance of this fit", name or next(iter(self._fits.V)), self._fits.V)

    @cached_property
    def _aliases(self) -> dict[str, str]:
        """The parameters' names with a level's value label in place of its code, or the reverse."""
        found: dict[str, str] = {}
        for covariate, labels in self._prepared.labels.items():
            twins = [(number_text(code) if not isinstance(code, str) else code, word) for code, word in labels.items()]
            for a, b in [*twins, *(twin[::-1] for twin in twins)]:
                level = re.compile(rf"(\b{re.escape(covariate)}\b[^\[:]*\[(?:[A-Z]\.)?){re.escape(a)}(?=\])")
                for alias, name in list(({name: name for name in self._names} | found).items()):
                    found.setdefault(level.sub(lambda match, b=b: match[1] + b, alias), name)
        return {alias: name for alias, name in found.items() if alias not in self._names}

    def _V_beta(self, name: str | None) -> Array:
        return self._V(name)[: self._method.p, : self._method.p]

    def _at(self, data: Data, extra: Sequence[str] = ()) -> tuple[prediction.Columns, Array, Array]:
        self._require_converged()
        mean = self._method.mean
        columns, covariates = prediction.new_covariates(data, mean, self._prepared, extra)
        eta, design = prediction.predictor(
            mean, self._fits.theta[0, : self._method.p], covariates, (len(columns.table), 1)
        )
        return columns, eta[:, 0], design[:, 0]

    @cached_property
    def _margins(self) -> list[Margins]:
        method = self._method
        clusters = method.weighted(method.collapse(method.as_analysed(self._prepared.batch)), self._fits.dropout)
        return [method.mean.margins(self._fits.theta[:, : method.p], part) for part in clusters]

    def _require_converged(self) -> None:
        if not self.converged:
            raise InputError(f"this fit failed ({self.status}: {MEANINGS[self.status]}); simplify the model.")

    def _require_unweighted(self, what: str) -> None:
        self._require_converged()
        if self._request.options.dropout:
            raise InputError(f"{what} is not defined for a weighted fit.")
