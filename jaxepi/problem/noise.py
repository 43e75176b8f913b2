"""Which estimates belong to the noise of the data."""

from jaxepi.problem.problem import Problem

_OF_THE_MEAN = ("reporting", "projection")


def noise_parameters(problem: Problem, stream: str) -> list[str]:
    """The estimated parameters that only set a stream's scatter, such as its `dispersion`."""
    own = [name for name in problem.transform.names if name.startswith(f"{stream}.")]
    return [name for name in own if name.removeprefix(f"{stream}.").partition(".")[0] not in _OF_THE_MEAN]
