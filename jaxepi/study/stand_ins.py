"""Results that do not exist yet, on which a later stage's method can check its arguments."""

from typing import Any, NoReturn

import jaxepi as je
from jaxepi.runtime.worker import Rehearsed
from jaxepi.study.methods import POSTERIORS
from jaxepi.study.pipeline import Stage


class _Facts(dict[str, Any]):
    """Asking for what only a run would give ends the rehearsal."""

    def __missing__(self, key: str) -> NoReturn:
        raise Rehearsed


def _unknown(result: je.Result) -> NoReturn:
    raise Rehearsed


def stand_in(stage: Stage) -> je.Result:
    """A result of the kind that the stage will give, with its problem, that problem's values and no other figure."""
    kinds: dict[str, type[je.Result]] = dict.fromkeys(POSTERIORS, je.Posterior)
    kinds |= {"least_squares": je.LeastSquares, "particle_filter": je.Filtered}
    kinds |= {"generalized_profiling": je.GeneralizedFit}
    kind = kinds.get(stage.method, je.StochasticFit if stage.problem.is_stochastic else je.Fit)
    result = type(kind.__name__, (kind,), {"params": stage.problem.params, "_groups": property(_unknown)})(
        {}, {}, (), stage.problem
    )
    vars(result)["_facts"] = _Facts(method=stage.method)
    return result
