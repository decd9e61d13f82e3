"""Estimating functions as sums of terms, their solver, and their sandwich."""
