"""The published studies: for each, a study file, the printed figures, and the code for its exact cells and layouts."""

import importlib

from geesim.core.errors import choose
from geesim.experiments.published.base import Published, Reproduction

__all__ = ["NAMES", "Published", "Reproduction", "find"]

NAMES = (
    "perin-dropout",
    "perin-small-sample",
    "qaqish-orth",
    "chowdhury-sinha",
    "perin-ordinal",
    "lee-ordinal",
    "lecture-examples",
    "wang-four-level",
    "pan-qic",
    "hin-wang-cic",
)


def find(name: str) -> Published:
    module = choose("published study", name, NAMES).replace("-", "_")
    return importlib.import_module(f"{__name__}.{module}").STUDY
