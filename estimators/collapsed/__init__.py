"""Data collapsed to the patterns and classes that a model can tell apart."""
