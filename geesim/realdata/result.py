"""`Fit`, the result of `geesim.fit`. Its questions are answered in `questions/`."""

from collections.abc import Sequence

import pandas as pd

from geesim.core.hypotheses import Null
from geesim.estimators.result import require_matrix
from geesim.realdata.files.reading import Data
from geesim.realdata.fitted import Fitted
from geesim.realdata.questions import assessment, contrasts, display, prediction, remarks, weighting


class Fit:
    """A marginal model fitted to real data, as `geesim.fit` returns it. Printing it gives a summary, which a notebook
    shows as a table.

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

    Examples
    --------
    The examples of the members below use these two fits, and round their results.

    >>> children = geesim.datasets.load("six_cities")
    >>> fit = geesim.fit(children, "wheeze ~ age + smoke", cluster="id", working="exchangeable")
    >>> some = children[(children["id"] % 5 > 0) | (children["age"] < 9)]  # a fifth leave half-way
    >>> weighted = geesim.fit(some, "wheeze ~ age + smoke", cluster="id", time="age", method="wgee", dropout="previous")
    >>> fit.status, fit.counts["clusters"]
    ('converged', 537)
    """

    def __init__(self, formula: str, fitted: Fitted) -> None:
        self._formula, self._fitted = formula, fitted
        self.status = fitted.status
        self.estimates = fitted.table(0.95, None)["estimate"]
        self.diagnostics = remarks.diagnostics(fitted)
        self.counts = dict(fitted.prepared.account.counts)
        self.notes = remarks.notes(fitted)

    @property
    def converged(self) -> bool:
        """Whether `status` is "converged".

        Examples
        --------
        >>> fit.converged
        True
        """
        return self._fitted.converged

    @property
    def se(self) -> pd.Series:
        """The standard errors under the first covariance.

        Examples
        --------
        >>> fit.se.round(3).to_dict()
        {'Intercept': 0.381, 'age': 0.044, 'smoke': 0.178}
        """
        return self.table()["se"]

    def covariance(self, name: str | None = None) -> pd.DataFrame:
        """The covariance matrix of the estimates. By default it is the sandwich of Liang and Zeger (1986).

        Parameters
        ----------
        name : str, optional
            One of the covariances that the fit was asked for; by default the first.

        Examples
        --------
        >>> fit.covariance().loc["smoke"].round(4).to_dict()
        {'Intercept': -0.0131, 'age': 0.0001, 'smoke': 0.0316}
        """
        fitted = self._fitted
        require_matrix(name := fitted.covariance_name(name))
        return pd.DataFrame(fitted.result.covariances[name][0], fitted.names, fitted.names)

    def table(
        self, *, level: float = 0.95, covariance: str | None = None, null: float = 0.0, alternative: str = "two-sided"
    ) -> pd.DataFrame:
        """`estimate, se, lower, upper, p_value` by parameter: Wald's (1943) intervals and tests.

        They are normal ones, unless the fit has `df`. The table then has that column too.

        Parameters
        ----------
        level : float
            The confidence level.
        covariance : str, optional
            One of the covariances that the fit was asked for; by default the first.
        null : float
            The value that is tested.
        alternative : {"two-sided", "greater", "less"}
            The side of the p-value. The interval stays two-sided.

        Examples
        --------
        >>> fit.table(level=0.9).loc["smoke"].round(2).to_dict()
        {'estimate': 0.27, 'se': 0.18, 'lower': -0.03, 'upper': 0.56, 'p_value': 0.14}
        """
        return self._fitted.table(level, covariance, Null(null, alternative))

    def contrast(
        self,
        *expressions: str,
        level: float = 0.95,
        covariance: str | None = None,
        null: float = 0.0,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """The columns of `table` for linear combinations of the parameters (Wald 1943).

        Parameters
        ----------
        *expressions : str
            Such as "arm + 3 * arm:time".
        level, covariance, null, alternative
            As for `table`.

        Examples
        --------
        >>> fit.contrast("smoke - 2 * age")["estimate"].round(2).tolist()
        [0.49]
        """
        return contrasts.contrast(self._fitted, expressions, level, covariance, Null(null, alternative))

    def effect(
        self,
        covariate: str,
        scale: str = "difference",
        *,
        level: float = 0.95,
        covariance: str | None = None,
        null: float = 0.0,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """The average fitted mean with everyone at a covariate's last level, against its first (Lane and Nelder 1982).

        Parameters
        ----------
        covariate : str
            Such as the arm.
        scale : {"difference", "ratio", "odds-ratio"}
            A ratio is given as its logarithm.
        level, covariance, null, alternative
            As for `table`.

        Examples
        --------
        >>> fit.effect("smoke")["estimate"].round(3).to_dict()
        {'difference, smoke 1 against 0': 0.035}
        """
        return contrasts.effect(self._fitted, covariate, scale, level, covariance, Null(null, alternative))

    def odds_ratios(self, *expressions: str, level: float = 0.95, covariance: str | None = None) -> pd.DataFrame:
        """Marginal odds ratios (Zeger, Liang and Albert 1988) or, under the log link, ratios of means.

        Parameters
        ----------
        *expressions : str
            Linear combinations to take the exponential of; by default every log odds ratio of the fit.
        level, covariance
            As for `table`.

        Examples
        --------
        >>> fit.odds_ratios()["estimate"].round(2).to_dict()
        {'age': 0.89, 'smoke': 1.3}
        """
        return contrasts.odds_ratios(self._fitted, expressions, level, covariance)

    def wald(self, *statements: str, covariance: str | None = None) -> pd.Series:
        """The joint Wald test of linear hypotheses (Rotnitzky and Jewell 1990), as `chi_square, df, p_value`.

        If the fit has `df`, it is an F test, with `F` and `denominator_df` as well.

        Parameters
        ----------
        *statements : str
            Such as "time[T.2] = time[T.3]". The name of a term says that all its parameters are 0, and so does
            "association" for the association's.
        covariance
            As for `table`.

        Examples
        --------
        >>> fit.wald("age", "smoke").round(2).to_dict()
        {'chi_square': 9.03, 'df': 2.0, 'p_value': 0.01}
        """
        return contrasts.wald(self._fitted, statements, covariance)

    def score_tests(self) -> pd.DataFrame:
        """A type 3 generalised score test (Boos 1992) of each term of the mean, as in SAS's GENMOD.

        Examples
        --------
        >>> fit.score_tests()["chi_square"].round(2).to_dict()
        {'age': 6.64, 'smoke': 2.1}
        """
        return assessment.score_tests(self._fitted)

    def qic(self, *, scale: float | None = None) -> pd.Series:
        """Pan's (2001) QIC and QICu.

        Parameters
        ----------
        scale : float, optional
            The dispersion. Models can be compared only at one value of it. By default it is the fit's `dispersion`,
            and so for a Gaussian or gamma fit that stated none, its own estimate, with a warning.

        Examples
        --------
        >>> fit.qic().round(1).to_dict()
        {'QIC': 1829.5, 'QICu': 1825.9}
        """
        return assessment.qic(self._fitted, scale)

    def candidates(self) -> pd.DataFrame:
        """For a fit with `choose`: each candidate's status and criteria, at one dispersion (Pan 2001).

        Examples
        --------
        >>> options = {"working": ["independence", "exchangeable", "ar1"], "choose": "gosho"}
        >>> chosen = geesim.fit(children, "wheeze ~ age + smoke", cluster="id", time="age", **options)
        >>> chosen.candidates()["chosen"].idxmax()
        'exchangeable'
        """
        return display.candidates(self._fitted)

    def hosmer_lemeshow(self, *, groups: int = 10) -> pd.Series:
        """Hosmer and Lemeshow's (1980) test of fit, as `chi_square, df, p_value`.

        The p-value takes the observations as independent, as they are under a correct transition model.

        Parameters
        ----------
        groups : int
            The number of groups of risk to aim for. Tied risks are never split.

        Examples
        --------
        >>> fit.hosmer_lemeshow().round(2).to_dict()
        {'chi_square': 4.05, 'df': 6.0, 'p_value': 0.67}
        """
        return assessment.hosmer_lemeshow(self._fitted, groups)

    def working_correlation(self) -> pd.DataFrame:
        """The working correlation of GEE (Liang and Zeger 1986), visit by visit.

        For an ordinal outcome it is level by level, and the blocks within a visit are empty.

        Examples
        --------
        >>> fit.working_correlation().iloc[0].round(2).tolist()
        [1.0, 0.35, 0.35, 0.35]
        """
        return display.working_correlation(self._fitted)

    def predict(self, data: Data, *, level: float = 0.95, covariance: str | None = None) -> pd.DataFrame:
        """New rows with their `mean`, its `se` by the delta method (Oehlert 1992), and an interval on the link's scale.

        Parameters
        ----------
        data : DataFrame or path
            The covariates of the mean.
        level, covariance
            As for `table`.

        Examples
        --------
        >>> fit.predict(pd.DataFrame({"age": [9, 9], "smoke": [0, 1]}))["mean"].round(3).tolist()
        [0.132, 0.166]
        """
        return prediction.predict(self._fitted, data, level, covariance)

    def average(
        self,
        data: Data,
        *,
        weights: str | None = None,
        by: str | None = None,
        level: float = 0.95,
        covariance: str | None = None,
    ) -> pd.DataFrame:
        """The fitted mean averaged over rows, such as strata: a predictive margin (Graubard and Korn 1999).

        Parameters
        ----------
        data : DataFrame or path
            The covariates of the mean, which are taken as fixed.
        weights : str, optional
            A column that weights the rows.
        by : str, optional
            A column, each of whose values gets an average of its own.
        level, covariance
            As for `table`.

        Examples
        --------
        >>> fit.average(children, by="smoke")["mean"].round(3).tolist()
        [0.14, 0.175]
        """
        return prediction.average(self._fitted, data, weights, by, level, covariance)

    def dropout_model(self, *, level: float = 0.95) -> pd.DataFrame:
        """The fitted model for the logit of leaving (Robins, Rotnitzky and Zhao 1995).

        A saturated one gives the probability of leaving in each cell.

        Parameters
        ----------
        level : float
            The confidence level.

        Examples
        --------
        >>> weighted.dropout_model()["estimate"].round(2).to_dict()
        {'Intercept': -2.58, 'previous': 0.04}
        """
        return weighting.dropout_table(self._fitted, level)

    def weights(self) -> pd.Series:
        """The weights in use: their number, mean and quantiles, and their `effective` number (Kish 1965).

        Examples
        --------
        >>> weighted.weights()[["count", "max"]].round(2).to_dict()
        {'count': 1934.0, 'max': 1.26}
        """
        return weighting.spread(self._fitted)

    def sensitivity(self, current: Sequence[float] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Refit with dropout that depends on the unseen outcome (Perin 2009, section 2.4.2).

        Besides the parameters, each refit gives `change`: the mean at the last visit less that at the first, averaged
        over the subjects.

        Parameters
        ----------
        current : list of float, optional
            Log odds ratios of leaving for the current outcome, by default -0.5 to 0.5. The dissertation's alpha_1 has
            the opposite sign.
        level : float
            The confidence level.

        Examples
        --------
        >>> weighted.sensitivity([0, 1]).query("parameter == 'age'")["estimate"].round(2).tolist()
        [-0.12, -0.09]
        """
        return weighting.sensitivity(self._fitted, current, level)

    def summary(self, *, level: float = 0.95) -> str:
        """The text that printing the fit gives: the model, the data, a `table` for each covariance, and the notes.

        Parameters
        ----------
        level : float
            The confidence level.

        Examples
        --------
        >>> fit.summary().splitlines()[1]
        'Model:     wheeze ~ age + smoke (binomial, logit link)'
        """
        return display.summary(self._formula, self._fitted, self.diagnostics, self.notes, level).text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return display.summary(self._formula, self._fitted, self.diagnostics, self.notes, 0.95).html()
