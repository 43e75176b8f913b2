"""From a table indexed by time to a Covariate."""

from typing import Any

import numpy as np
import pandas as pd

from jaxepi.data.clock import Clock
from jaxepi.errors import InputError
from jaxepi.model.covariate import Covariate


def covariate_from_table(table: Any, t0: Any = 0, time_unit: str = "day", interpolation: str = "linear") -> Covariate:
    """A Covariate from a Series, or from a DataFrame with a column for each element, indexed by time.

    Args:
        table: The values, with none missing.
        t0: For an index of dates, the problem's `t0`.
        time_unit: For an index of dates, the problem's `time_unit`.
        interpolation: "linear", or "constant" to hold each value until the next time.
    """
    if not isinstance(table, pd.Series | pd.DataFrame):
        raise InputError(f"`table` must be a pandas Series or DataFrame indexed by time, not {type(table).__name__}.")
    clock = Clock.starting(t0, time_unit)
    times = clock.to_model_time(table.index, "The covariate's index")
    cells = pd.DataFrame(table).apply(pd.to_numeric, errors="coerce")
    values = cells.to_numpy(float, na_value=np.nan)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"The covariate {cells.columns[column]!r} has no number {clock.phrase(times[row])}. "
            "Fill it in, or drop the row to interpolate across it."
        )
    order = np.argsort(times, kind="stable")
    return Covariate(times[order], values.reshape(table.shape)[order], interpolation)
