"""The SIR model of King & Ionides's course, Simulation-based Inference for Epidemiological Dynamics."""

import jaxepi as je


class Consett(je.Model):
    """Rates are per week. One person is infectious at the start."""

    beta: je.Positive
    gamma: je.Positive
    susceptible_share: je.Probability
    population: je.Positive = 38_000

    def initial(self):
        return {"S": self.susceptible_share * self.population, "I": 1}

    def flows(self, t, x):
        return {
            "infection": je.Flow("S", "I", self.beta * x["I"] / self.population),
            "recovery": je.Flow("I", None, self.gamma),
        }
