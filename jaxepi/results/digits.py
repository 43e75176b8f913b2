"""How many digits a number needs: enough to tell it from the ends of its interval."""

import math

import numpy as np
import pandas as pd

from jaxepi.aliases import Numbers

PLACES = ("estimate", "mean", "median", "low", "25%", "75%", "high", "observed")
"""The columns of a summary that lie on its interval's scale."""

_MOST = 12  # beyond these lies only rounding error


def digits_for(places: Numbers, least: int) -> np.ndarray:
    """The significant digits that give two to the spread of the finite numbers along the last axis."""
    values = np.ma.masked_invalid(np.asarray(places, float))
    wanted = np.ma.floor(np.ma.log10(abs(values).max(-1))) - np.ma.floor(np.ma.log10(np.ma.ptp(values, -1))) + 2
    wanted = np.ma.filled(wanted, least)
    return np.where(wanted > _MOST, least, np.maximum(wanted, least)).astype(int)


def row_digits(table: pd.DataFrame, least: int) -> np.ndarray:
    """The digits for the `PLACES` in each row of a summary."""
    places = table.filter(PLACES).select_dtypes("number")
    return digits_for(places.to_numpy(float), least) if places.size else np.full(len(table), least)


def interval_texts(estimate: float, low: float, high: float, least: int, if_infinite: str = "") -> list[str]:
    """An estimate and the ends of its interval."""
    digits = digits_for(np.array([estimate, low, high]), least)
    return [(math.isinf(each) and if_infinite) or f"{each:.{digits}g}" for each in (estimate, low, high)]
