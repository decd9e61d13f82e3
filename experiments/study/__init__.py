"""The study file: its settings, its grid and its plug-ins."""
