"""Working correlations: their structures, their moment estimators and their inverses."""
