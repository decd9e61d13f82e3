"""The methods, one to a file. `geesim.estimators.METHODS` names them."""
