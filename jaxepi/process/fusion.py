"""Running a small loop as one piece of machine code.

Before JAX 0.12, XLA's CPU runtime dispatches each operation of a loop separately, which for a few compartments
costs ten times the arithmetic. It compiles a call whole when asked, but cannot if the call reaches a library routine.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxepi.runtime import may_fuse

_COMPILED_WHOLE_UNASKED = jax.__version_info__ >= (0, 12)
_WHOLE: dict[str, Any] = {"xla_cpu_small_call": "true", "inlineable": "false"}
_LARGEST_ARRAY = 2**15
_PLAIN_OPERATIONS = frozenset(
    """abs add add_any and broadcast_in_dim clamp closed_call concatenate cond convert_element_type copy cos
    custom_jvp_call div dynamic_slice eq exp expm1 floor gather ge gt integer_pow iota is_finite jit
    le log log1p logistic lt max min mul ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem
    reshape rev scan select_n sign sin slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack
    while""".split()  # noqa: SIM905
)


def fused(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, as one call if all its operations are small and plain."""
    if _COMPILED_WHOLE_UNASKED or jax.default_backend() != "cpu" or not may_fuse():
        return function(*arguments)
    call = jax.jit(function)
    is_plain = all(_plain(call.trace(*arguments).jaxpr.jaxpr))
    return set_xla_metadata(call(*arguments), **_WHOLE) if is_plain else call(*arguments)


def argsort(values: Array) -> Array:
    """A stable argsort. A short one is done by counting, since XLA's sort is a library routine."""
    if values.size**2 > _LARGEST_ARRAY:
        return jnp.argsort(values, stable=True)
    places = np.arange(values.size)
    precedes = jnp.where(places[:, None] > places, values[:, None] >= values, values[:, None] > values)
    return jnp.where(precedes.sum(1) == places[:, None], places, 0).sum(1)


def _plain(jaxpr: Jaxpr) -> Iterator[bool]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name in _PLAIN_OPERATIONS
        yield all(math.prod(getattr(each.aval, "shape", ())) <= _LARGEST_ARRAY for each in equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            yield from _plain(inner)
