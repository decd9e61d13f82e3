"""Four small published data sets, in long form.

depression
    340 patients at 3 times. Koch, Landis, Freeman, Freeman and Lehnen (1977), Biometrics 33, 133-158.
wheeze16
    16 children at 4 ages. The Six Cities study (Ware et al. 1984), by way of the documentation of SAS's GENMOD.
crossover
    86 subjects under 3 treatments. Jones and Kenward (1987), Statistics in Medicine 6, 555-564.
six_cities
    537 children at 4 ages. Ware et al. (1984); Fitzmaurice and Laird (1993), Biometrika 80, 141-151; as in the R
    package geepack of Hojsgaard, Halekoh and Yan.
"""

from pathlib import Path

import pandas as pd

from geesim.core.errors import choose

__all__ = ["load"]


def load(name: str) -> pd.DataFrame:
    """One of the data sets that this module describes.

    Parameters
    ----------
    name : {"depression", "wheeze16", "crossover", "six_cities"}

    Examples
    --------
    >>> geesim.datasets.load("wheeze16").shape[0]
    64
    """
    folder = Path(__file__).parent
    return pd.read_csv(folder / f"{choose('data set', name, sorted(path.stem for path in folder.glob('*.csv')))}.csv")
