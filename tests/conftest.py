import os
from pathlib import Path

import jax
import matplotlib
from hypothesis import settings

ROOT = Path(__file__).parent.parent

matplotlib.use("Agg")

# Compilation is most of the suite's time, so workers and later runs share it.
jax.config.update("jax_compilation_cache_dir", str(ROOT / ".cache" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)

if jax.__version_info__ < (0, 11):  # whose default code generator takes half as long again
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

if (upstream := ROOT.parent / "shared" / "data" / "upstream").is_dir():
    os.environ.setdefault("JAXEPI_DATA", str(upstream))
