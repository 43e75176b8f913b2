"""The mean speed of every flow, with a derivative that stays finite at empty compartments."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.model.model import Compartments, Counts, Model, current_flows, total_rates
from jaxepi.process.fault import rate_fault

RATE_SLACK = 1e-12
"""A rate such as 1 − S/N may round to this far below 0."""
_ALMOST_EMPTY = 1e-100


def not_negative(sizes: Compartments) -> Compartments:
    """The solver's error can take an empty compartment just below 0; rates must not see that."""
    return jax.tree.map(lambda size: jnp.maximum(size, 0.0), sizes)


@eqx.filter_custom_jvp
def mean_flows(inputs: tuple[Model, Array, Compartments]) -> tuple[Counts, Array]:
    """People per unit of time along each flow, and a factor that is 1, or NaN if a rate is unusable."""
    model, t, sizes = inputs
    flows = current_flows(model, t, not_negative(sizes))
    return total_rates(flows, sizes), jnp.where(rate_fault(flows, sizes, t, RATE_SLACK).happened, jnp.nan, 1.0)


@mean_flows.def_jvp
def _mean_flows_jvp(primals: Any, tangents: Any) -> Any:
    """Differentiate in the state just off an empty compartment, where `I ** alpha` has no finite slope."""
    ((model, t, sizes),), ((model_tangent, time_tangent, size_tangents),) = primals, tangents
    totals, usable = mean_flows((model, t, sizes))

    def totals_at(model: Model, t: Array, sizes: Compartments) -> Counts:
        return total_rates(current_flows(model, t, sizes), sizes)

    lifted = jax.tree.map(lambda size: jnp.maximum(size, _ALMOST_EMPTY), sizes)
    by_state = eqx.filter_jvp(lambda sizes: totals_at(model, t, sizes), (lifted,), (size_tangents,))[1]
    by_rest = eqx.filter_jvp(
        lambda model, t: totals_at(model, t, not_negative(sizes)), (model, t), (model_tangent, time_tangent)
    )[1]
    change = {
        name: sum((part[name] for part in (by_state, by_rest) if part[name] is not None), jnp.zeros_like(total))
        for name, total in totals.items()
    }
    return (totals, usable), (change, jnp.zeros_like(usable))
