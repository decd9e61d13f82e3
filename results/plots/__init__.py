"""Plots. This folder needs matplotlib, so it is imported only when something is drawn."""
