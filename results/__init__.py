"""The stored run, and the measures, tables, plots and page made from it. Nothing here knows about methods."""
