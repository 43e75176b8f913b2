import math

import jax.numpy as jnp
import pytest

import jaxepi as je


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        (lambda t, x: {"f": je.Flow("Sus", "Inff", 1.0)}, "'Inff' in flow 'f'. Did you mean 'Inf'"),
        (lambda t, x: {"f": je.Flow("Sus", "Inf", x["inf"])}, "Did you mean 'Inf'"),
        (lambda t, x: {"f": je.Flow("Sus", "Sus", 1.0)}, "ends must differ"),
        (lambda t, x: {"f": je.Flow("Sus", "Ages", 1.0)}, "joins compartments of shapes"),
        (lambda t, x: {"f": je.Flow("Sus", "Inf", jnp.ones(2))}, r"shape \(\), not shape \(2,\)"),
        (lambda t, x: {"f": je.Flow("Sus", "Inf", None)}, "must be numbers"),
        (lambda t, x: {"f": je.Flow("Sus", "Inf", 1.0 if t < 3 else 2.0)}, "jnp.where"),
        (lambda t, x: {"f": je.Flow("Sus", "Inf", math.sin(t))}, "jax.numpy"),
        (lambda t, x: {"Inf": je.Flow("Sus", "Inf", 1.0)}, "names two things"),
        (lambda t, x: {"time": je.Flow("Sus", "Inf", 1.0)}, "cannot name a flow"),
        (lambda t, x: {"f": ("Sus", "Inf", 1.0)}, "must be a jaxepi.Flow"),
        (lambda t, x: [je.Flow("Sus", "Inf", 1.0)], "must return a dict"),
    ],
)
def test_a_malformed_model_is_refused(flows, message):
    class Malformed(je.Model):
        def initial(self):
            return {"Sus": 9, "Inf": 1, "Ages": jnp.ones(2)}

        def flows(self, t, x):
            return flows(t, x)

    with pytest.raises(je.InputError, match=message):
        je.simulate(Malformed(), je.ODE(), [0, 1])
