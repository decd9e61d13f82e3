"""Model formulas, as R's and Python's users write them, turned into design arrays."""

from geesim.core.formulas.formula import Formula, require_known
from geesim.core.formulas.names import choose_name, find_name
from geesim.core.formulas.over_pairs import PairFormula, pair_variables
from geesim.core.formulas.terms import variables

__all__ = ["Formula", "PairFormula", "choose_name", "find_name", "pair_variables", "require_known", "variables"]
