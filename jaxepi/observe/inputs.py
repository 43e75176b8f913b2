"""The other columns that a stream's observation model reads, laid on the time grid."""

from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


class Inputs(eqx.Module):
    """They are found by time, so they serve any grid that holds the stream's rows.

    Attributes:
        times: The end of each row of the grid.
        cells: Each column's values, by row and then by the stream's strata. Where one is unknown, another of the
            column's values stands in, since a NaN would reach the gradient.
        known: Whether every column has a value there.
    """

    times: np.ndarray
    cells: dict[str, np.ndarray]
    known: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, columns: Mapping[str, np.ndarray]) -> Self:
        """From columns that are NaN where they are unknown."""
        cells = {
            name: np.where(np.isnan(column), np.append(column[~np.isnan(column)], 1.0)[0], column)
            for name, column in columns.items()
        }
        return cls(times, cells, np.asarray(~np.isnan(np.array(list(columns.values()))).any(0)))

    def at(self, time: ArrayLike) -> tuple[dict[str, Array], Array]:
        """The cells of the row that ends at `time`, and whether they are known."""
        row = jnp.minimum(jnp.searchsorted(self.times, time, method="scan_unrolled"), len(self.times) - 1)
        return jax.tree.map(lambda column: jnp.asarray(column)[row], (self.cells, self.known))

    def padded(self, rows: int) -> Self:
        """With the last row repeated, to make up `rows`."""
        return jax.tree.map(lambda column: column[np.minimum(np.arange(rows), len(column) - 1)], self)
