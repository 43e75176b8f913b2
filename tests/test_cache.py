import os
import subprocess
import sys
import zlib

from jaxepi import cache

A, B, C = (f"jit_kernel-{digit * 64}-cache" for digit in "abc")
RUN = """
import jax
from jaxepi.cache import keep_compiled_code
keep_compiled_code()
assert jax.jit(lambda x: x + 1)(1) == 2
"""


def test_a_torn_entry_is_compiled_again_without_a_warning(tmp_path):
    def run():
        settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        done = subprocess.run([sys.executable, "-c", RUN], env=os.environ | settings, capture_output=True, check=True)
        assert b"cache" not in done.stderr

    run()
    (entry,) = tmp_path.glob("*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    run()
    assert entry.stat().st_size > 100


def test_only_torn_entries_are_deleted(tmp_path):
    whole = zlib.compress(bytes(range(256)))
    foreign = dict.fromkeys(["notes.txt", "geocoder-cache"], b"mine")
    for name, content in {A: whole, B: whole[:-1], C: b"", **foreign}.items():
        (tmp_path / name).write_bytes(content)
    cache.delete_torn_entries(tmp_path)
    assert {path.name for path in tmp_path.glob("[!.]*")} == {A, *foreign}


def test_the_least_recently_used_entries_go_first(tmp_path):
    for name, used in {A: 30, B: 10, C: 20}.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (used, 1))
    cache.trim(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {A, C}
