"""How a user names a quantity, for every method that profiles or reports one."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Self, TypeAlias

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike

from jaxepi.errors import InputError
from jaxepi.model.fields import at_time, supports
from jaxepi.model.leap import Leap
from jaxepi.model.model import Model
from jaxepi.model.reproduction import basic
from jaxepi.runtime import compiled

Function: TypeAlias = Callable[..., ArrayLike]
"""`f(model)` or `f(model, path)`."""


class BasicReproduction(eqx.Module):
    """R0 under a process's `leap`, unless the model has an `R0` of its own that means something else."""

    t0: float = eqx.field(static=True)
    leap: Leap | None
    is_own: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, t0: float, leap: Leap | None) -> Self:
        """A formula that equals the number in continuous time at `t0` stands for it, and is corrected like it."""
        own = cls(t0, leap, hasattr(model, "R0"))
        if own.is_own and hasattr(type(model), "R0") and "R0" not in supports(type(model)):
            with contextlib.suppress(InputError):
                formula, derived = _both(own, model)
                if np.shape(formula) == () and np.isclose(formula, derived, rtol=1e-9):
                    return cls(t0, leap, False)
        return own

    def __call__(self, model: Model) -> ArrayLike:
        """The value for a model."""
        if not self.is_own:
            return basic(model, self.t0, self.leap)
        own = at_time(model, self.t0).R0  # type: ignore[attr-defined]
        return own() if callable(own) else own


@compiled
def _both(own: BasicReproduction, model: Model) -> tuple[ArrayLike, ArrayLike]:
    return own(model), basic(model, own.t0, None, by_cycle=False)


def named_functions(model: Model, t0: float, leap: Leap | None = None) -> dict[str, Function]:
    """What a name can stand for in any method: "R0", and the properties and methods that the model's class adds."""
    members = inspect.getmembers(type(model), lambda each: isinstance(each, property) or callable(each))
    own = {name: each for name, each in members if not name.startswith("_") and not hasattr(Model, name)}
    return {name: getattr(each, "fget", each) for name, each in own.items()} | {
        "R0": BasicReproduction.of(model, t0, leap)
    }


def takes_path(function: Function) -> bool:
    """Whether it is an `f(model, path)`."""
    return sum(each.default is each.empty for each in inspect.signature(function).parameters.values()) > 1


def require_one_number(name: str, shape: tuple[int, ...]) -> None:
    """Refuse a function whose value has this shape, unless it is a scalar's."""
    if shape != ():
        raise InputError(f"`{name}` must return one number, not an array of shape {shape}.")
