"""Contact matrices."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi.errors import InputError
from jaxepi.model.fields import POSITIVE, check_value, is_traced, require_above_zero


def contact_matrix(contacts: Any, population: Any = None) -> Any:
    """Check a contact matrix and, given the population, make it reciprocal.

    Args:
        contacts: Element (i, j) is the number of people in stratum j whom one person in stratum i meets per unit
            of time. A DataFrame must have the same labels, in the same order, on both sides.
        population: The people in each stratum. Surveys give two counts of the contacts between two strata, one
            from each side; both are replaced by their mean.
    """
    if hasattr(contacts, "columns"):
        labels = list(map(str, contacts.index))
        if contacts.shape[0] == contacts.shape[1] and list(map(str, contacts.columns)) != labels:
            raise InputError(
                "The contact matrix must have the same labels, in the same order, on its rows and columns."
            )
        if hasattr(population, "to_numpy") and list(map(str, population.index)) != labels:
            raise InputError(f"`population` must have the labels of the contact matrix, in order: {', '.join(labels)}.")
    numbers: Any = jnp if is_traced((contacts, population)) else np
    check_value("Each entry of the contact matrix", contacts, POSITIVE)
    matrix = numbers.asarray(contacts, float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"The contact matrix must be square, with a row and a column for each stratum, not shape {matrix.shape}."
        )
    if population is None:
        return matrix
    check_value("`population`", population, POSITIVE)
    require_above_zero("Each stratum's `population`", population)
    people = numbers.asarray(population, float)
    if people.shape != matrix.shape[:1]:
        raise InputError(
            f"The contact matrix has {len(matrix)} strata, but `population` has shape {people.shape}. "
            "Give both for the same strata."
        )
    meetings = people[:, None] * matrix
    return (meetings + meetings.T) / (2 * people[:, None])
