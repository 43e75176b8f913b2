"""Settings of the compiler for our own kernels. They change speed only, and reach no other JAX code."""

import functools

import jax

_SKIPPED_PASSES = [
    "cpu-parallel-task-assigner",  # splitting one small array over threads costs more than it saves
    "tree_reduction_rewriter",  # a sum cut into a tree is not vectorised, which slows each test for a lane left
]
if jax.__version_info__ < (0, 11):
    _SKIPPED_PASSES.append("dot-library-rewriter")  # it hands even short sums to a library, at several times the cost
_CPU_OPTIONS: dict[str, int | str] = {
    "xla_cpu_prefer_vector_width": 512,
    # Sums that go to this library are slow inside loops, and take gigabytes when two threads run them at once.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
}


@functools.cache
def cpu_options() -> dict[str, int | str]:
    """The options for a kernel on the CPU, if this JAX knows them."""
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS
