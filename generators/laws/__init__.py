"""Joint laws of a cluster's complete outcomes. `geesim.generators.GENERATORS` names them."""
