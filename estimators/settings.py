"""The settings of an estimator: one `[estimators.LABEL]` table, or the keywords of `geesim.fit`."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from geesim.core.settings import Number, Settings

Working = Literal["independence", "exchangeable", "ar1", "m-dependent", "unstructured", "fixed"]
Covariance = Literal["robust", "model", "bc1", "bc2", "bc3", "known-weights", "heagerty-zeger"]
LinkName = Literal["logit", "probit", "cloglog", "log", "identity", "inverse"]


class Estimator(Settings):
    """A method and its options. An option that the method does not use is refused."""

    method: str
    """The method's name, as `geesim list` shows it, or "python" for a plug-in."""
    mean: str | None = None
    """The formula of the mean; by default the generating one."""
    link: LinkName | None = None
    """By default the generating link."""
    covariance: Annotated[list[Covariance], Field(min_length=1)] = Field(default=["robust"])
    """The covariance estimators to compute."""
    working: Working | None = None
    """The working correlation."""
    lags: Annotated[int, Field(ge=1)] | None = None
    """The m of an m-dependent working correlation (default 1)."""
    matrix: list[list[Number]] | None = None
    """A fixed working correlation, visit by visit."""
    rescale: bool | None = None
    """Carry ordinal GEE's blocks over to each cluster's margins: always, never, or by default if the fit needs it."""
    dispersion: Annotated[Number, Field(gt=0)] | Literal["pearson"] | None = None
    """The scale in `model` errors and QIC; by default Pearson's estimate for a normal or gamma outcome, and else 1."""
    association: str | None = None
    """A formula over pairs (default "1")."""
    scale: Literal["log-odds-ratio", "correlation", "fisher-z"] | None = None
    """The scale on which the association formula is linear."""
    lambda_: Number | Literal["moment", "beta-binomial", "morel-neerchal", "madsen"] | None = Field(
        default=None, alias="lambda"
    )
    """The working correlation of orthogonalized residuals."""
    adjustment: Literal["mmee", "mmee-symmetric"] | None = None
    """The small-sample adjustment of the association equation."""
    form: Literal["kuk-nott", "le-cessie", "unweighted", "markov", "printed"] | None = None
    """The weights of a pairwise likelihood, or the blocks of ordinal GEE."""
    pair_variance: Literal["prentice", "reduced"] | None = None
    """The working variance of Prentice's residual products."""
    cross_block: bool | None = None
    """Whether the association's covariance allows for the estimation of the mean (default true)."""
    dropout: str | None = None
    """The fitted dropout model: a formula, "saturated", or "true" for the generating probabilities."""
    weights: Literal["observation", "cluster"] | None = None
    """One weight for each visit, or one for the whole subject."""
    weighted: Literal["mean", "both"] | None = None
    """The equations that get the weights: the mean's alone (WGEE1) or both (WGEE2, the default)."""
    current: Number | None = None
    """The fixed log odds ratio of leaving for the current, unseen outcome."""
    monotone: bool | None = None
    """Drop each observation that follows a missed visit."""
    auxiliary: str | None = None
    """Further covariates for the efficient estimator's ancillary models."""
    ancillary: Literal["linear", "saturated"] | None = None
    """The form of those models."""
    iterate: bool | None = None
    """Repeat the efficient estimator's cycle until it settles."""
    order: Annotated[int, Field(ge=1, le=20)] | None = None
    """The order of a transition model (default 1)."""
    function: str | None = None
    """A plug-in, as "file.py:name" or "module:name"."""
    batched: bool | None = None
    """Whether the plug-in takes many replicates at once."""
    options: dict[str, Any] | None = None
    """Keyword arguments for the plug-in."""

    @field_validator("covariance", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value
