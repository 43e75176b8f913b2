from xml.etree import ElementTree

import jax.numpy as jnp
import pytest

import jaxepi as je
from tests.model.test_strata import Wanderers


def test_sir_is_written_as_in_a_textbook():
    description = je.zoo.SIR(je.Covariate([3, 9], [1, 2]), 0.5, 763).describe()
    assert description.equations == {"S": "−infection", "I": "infection − recovery", "R": "recovery"}
    assert description.flows == {"infection": "beta(t) · I / population · S", "recovery": "gamma · I"}


@pytest.mark.parametrize(
    "rate",
    [
        lambda a, b, c: a - (b - c) - (b + c),
        lambda a, b, c: a / (b * c) / (b / c),
        lambda a, b, c: (a**b) ** c + a ** (b**c) + (-a) ** 2 - a**-1,
        lambda a, b, c: -(a + b) * jnp.exp(-c) + jnp.where(a < b, c, 2 * a),
    ],
)
def test_a_written_formula_has_the_value_of_the_traced_one(rate):
    class Formula(je.Model):
        a: je.Real
        b: je.Real
        c: je.Real

        def initial(self):
            return {"S": 1}

        def flows(self, t, x):
            return {"in": je.Flow(None, "S", rate(self.a, self.b, self.c))}

    values = {"a": 1.3, "b": 1.7, "c": 0.6}
    text = Formula(**values).describe().flows["in"].replace("·", "*").replace("−", "-").replace("^", "**")
    assert eval(text, values | {"exp": jnp.exp, "where": jnp.where}) == pytest.approx(rate(**values))


def test_the_diagram_names_everything_and_escapes_it():
    class Odd(Wanderers):
        def flows(self, t, x):
            return super().flows(t, x) | {"<script>": je.Flow("R", None, 1.0)}

    description = Odd().describe()
    texts = {each.text for each in ElementTree.fromstring(description.svg).iter() if each.tag.endswith("text")}
    assert texts == {"S", "I ×2", "R", "travel", "infection", "ageing", "recovery", "birthday", "<script>"}
    assert "<script>" not in description._repr_html_()
