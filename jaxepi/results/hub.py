"""The hubverse's model output format, as FluSight uses it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.data.clock import Clock
from jaxepi.errors import InputError, unknown_name


def model_output(
    quantiles: pd.DataFrame, location: Any, targets: Mapping[str, str] | None, reference_date: Any, origin: Any
) -> pd.DataFrame:
    """A row for each target, date and quantile. A horizon counts the stream's rows from the reference date."""
    if not isinstance(origin, pd.Timestamp):
        raise InputError("A hub takes dates, and this forecast's times are numbers. Index the data by date.")
    if not isinstance(location, str):
        raise InputError(f'`location` must be text such as "06", which a number would shorten, not {location!r}.')
    streams = list(quantiles.index.unique("stream"))
    if not isinstance(targets, Mapping | None):
        raise InputError('`targets` must be a dict from streams to names, such as {"admitted": "wk inc flu hosp"}.')
    reference = origin if reference_date is None else Clock.starting(str(reference_date), "day").origin
    assert reference is not None
    tables = []
    for stream, target in (targets or {name: name for name in streams}).items():
        if stream not in streams:
            raise unknown_name("stream", stream, streams, "in `targets`")
        values = quantiles.loc[stream]
        dates = values.index.repeat(values.shape[1])
        columns = {
            "reference_date": f"{reference:%Y-%m-%d}",
            "target": target,
            "horizon": np.repeat(_horizons(values.index, origin, reference), values.shape[1]),
            "target_end_date": dates.strftime("%Y-%m-%d"),
            "location": location,
            "output_type": "quantile",
            "output_type_id": np.tile(values.columns, len(values)),
            "value": values.to_numpy().ravel(),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def _horizons(dates: pd.DatetimeIndex, origin: pd.Timestamp, reference: pd.Timestamp) -> np.ndarray:
    step = dates[1] - dates[0] if len(dates) > 1 else dates[0] - origin
    horizons = ((dates - reference) / step).to_numpy()
    if step.days >= 28 and (dates.is_month_end.all() or (dates.day == reference.day).all()):
        months = (12 * (dates.year - reference.year) + dates.month - reference.month).to_numpy()
        horizons = months / round(step.days / 30.4)
    if step < pd.Timedelta(days=1) or (horizons % 1).any():
        raise InputError(
            f"The dates forecast are not whole steps of {step.days} days from the reference date, "
            f"{reference:%Y-%m-%d}. Give a `reference_date` on which a row ends, and evenly spaced `times`."
        )
    return horizons.astype(int)
