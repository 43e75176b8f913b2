import numpy as np
import pytest

import jaxepi as je
from jaxepi.infer.generalized.noise import deviation

SEEN = je.Prevalence("I")


@pytest.mark.parametrize(
    "family",
    [
        je.Poisson(SEEN, 0.5),
        je.NegativeBinomial(SEEN, 4.0, 0.5),
        je.Binomial(SEEN, 0.3),
        je.BetaBinomial(SEEN, 7.0, 0.3),
        je.DiscretizedNormal(SEEN, 0.1, 0.5, sd=2.0),
    ],
)
def test_a_counts_deviation_is_that_of_its_probabilities(family):
    counts = np.arange(2000.0)
    chances = np.exp(family.given(200.0).log_prob(counts))
    assert deviation(family, 200.0) ** 2 == pytest.approx(np.cov(counts, aweights=chances, ddof=0), rel=1e-3)
    assert deviation(family, 0.0) > 0.25
