"""Settings of the compiler for our own kernels. They change speed only, and reach no other JAX code."""

import functools

import jax

_CPU_OPTIONS: dict[str, int | str] = {
    "xla_cpu_prefer_vector_width": 512,
    # Splitting one small array over threads costs more than it saves. Whole tasks get a thread instead.
    # And a sum that is cut into a tree is not vectorised, which slows every test of whether a lane is left.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}


@functools.cache
def cpu_options() -> dict[str, int | str]:
    """The options for a kernel on the CPU, if this JAX knows them."""
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS
