"""From a table's cells to ids, visits, outcomes and covariates."""
