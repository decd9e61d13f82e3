"""What the methods that impute share: their option, and what it asks of the data."""

from dataclasses import replace

from geesim.core.batch import Layout
from geesim.core.formulas.terms import read
from geesim.estimators.fitter import Needs
from geesim.estimators.imputation.regressors import OUTCOMES, Regressors, imputation_terms
from geesim.estimators.working.structures import WorkingSettings


class ImputationSettings(WorkingSettings):
    imputation: str | None = None
    """A formula in covariates, `previous` and `history`, fitted at each visit; by default the mean plus `history`."""

    def regressors(self, layout: Layout) -> Regressors:
        return Regressors(layout, imputation_terms(self.imputation, self.mean))


def with_imputation(needs: Needs, options: ImputationSettings) -> Needs:
    """Every planned visit is analysed, so each needs all its covariates."""
    imputation = imputation_terms(options.imputation, options.mean)
    read_by = imputation, read(options.mean or "1"), read(options.association or "1", over_pairs=True)
    return replace(
        needs,
        formulas=(*needs.formulas, imputation),
        outcomes=(*needs.outcomes, *OUTCOMES),
        positional="imputation",
        order=True,
        schedule=True,
        planned=True,
        when_missed=tuple(name for terms in read_by for name in terms.covariates),
    )
