"""Model formulas, as R's and Python's users write them, turned into design arrays."""

from geesim.formulas.formula import Formula, require_known
from geesim.formulas.names import choose_name, find_name
from geesim.formulas.over_pairs import PairFormula, pair_variables
from geesim.formulas.terms import variables

__all__ = ["Formula", "PairFormula", "choose_name", "find_name", "pair_variables", "require_known", "variables"]
