"""What can be profiled: a parameter, or any function of the model or its path."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, unknown_name
from jaxepi.infer.objective import Surface, natural_values, surface_of
from jaxepi.problem.parameters import Transform
from jaxepi.problem.problem import Problem
from jaxepi.problem.state_space import StateSpace


class Quantity(NamedTuple):
    """A scalar function of the position.

    Attributes:
        name: What to call it.
        surface: Its value and gradient on a working scale: for a parameter, the unconstrained one.
        natural: From the working scale to the user's.
        coordinate: For a parameter, its place in the position.
    """

    name: str
    surface: Surface
    natural: Callable[[float], float]
    coordinate: int | None

    @property
    def is_coordinate(self) -> bool:
        """Whether it is an estimated parameter."""
        return self.coordinate is not None


class _Derived(eqx.Module):
    space: StateSpace
    transform: Transform
    function: Callable[..., Any] = eqx.field(static=True)
    counted: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, position: Array) -> Array:
        space = self.space.with_params(self.transform.constrain(position))
        arguments = inspect.signature(self.function).parameters.values()
        if sum(each.default is each.empty for each in arguments) < 2:
            return jnp.asarray(self.function(space.model), float)
        path = space.run(counted=self.counted).path
        return jnp.asarray(
            self.function(space.model, {"time": space.grid.times} | path.compartments | path.counts), float
        )


def quantity_of(problem: Problem, quantity: str | Callable[..., Any]) -> Quantity:
    """Resolve a name or a function."""
    transform = problem.transform
    if callable(quantity):
        if problem.is_stochastic:
            raise InputError(
                "A stochastic fit can be profiled in its parameters only. Make the quantity a field of the model."
            )
        name = getattr(quantity, "__name__", "quantity").replace("<lambda>", "quantity")
        derived = _Derived(problem.space, transform, quantity, tuple(problem.structure.counted))
        if (shape := eqx.filter_eval_shape(derived, np.zeros(transform.size)).shape) != ():
            raise InputError(f"`{name}` must return one number, not an array of shape {shape}.")
        return Quantity(name, surface_of(derived), float, None)
    if quantity not in transform.labels:
        if quantity in problem.space.parameters() and quantity not in transform.names:
            raise InputError(f"`{quantity}` was fixed in this fit. Add it to `estimate` and fit again.")
        raise unknown_name("estimated parameter", quantity, transform.labels)
    index = transform.labels.index(quantity)
    axis = np.eye(1, transform.size, index)[0]
    return Quantity(
        quantity,
        lambda position: (position[index], axis),
        lambda value: float(natural_values(transform, value * axis)[index]),
        index,
    )
