"""The public functions for studies, which `geesim` offers by name."""
