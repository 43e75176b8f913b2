"""The folder of compiled code that the command line keeps between runs."""

import contextlib
import importlib
import time
import zlib
from pathlib import Path

import jax
import platformdirs

MAX_BYTES = 500_000_000

_ENTRIES = f"*-{'[0-9a-f]' * 64}-cache"  # as JAX names them, with a SHA-256. The folder may hold other files.
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_CLOCK_SLACK = 2.0  # seconds: some file systems keep times no finer


def keep_compiled_code() -> None:
    """Compilation is most of a short run, so keep it for the next, unless the user has chosen a place."""
    own = platformdirs.user_cache_path("jaxepi") / "compiled"
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(own))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    chosen = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if not chosen:
        return
    with contextlib.suppress(OSError):  # the folder may be absent or read-only, or another run may be tidying it
        delete_torn_entries(Path(chosen))
        if Path(chosen) == own:
            trim(own, MAX_BYTES)


def delete_torn_entries(folder: Path) -> None:
    """JAX writes an entry in place and never replaces one, so one that a kill cut short would stay for ever."""
    stamp = folder / ".jaxepi-checked"
    checked = 0.0
    with contextlib.suppress(OSError, ValueError):
        checked = float(stamp.read_text(encoding="utf-8"))
    started = time.time()
    for entry in folder.glob(_ENTRIES):
        if entry.stat().st_mtime > checked - _CLOCK_SLACK and not _is_whole(entry.read_bytes()):
            entry.unlink(missing_ok=True)
    stamp.write_text(str(started), encoding="utf-8")


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the least recently used entries beyond a size.

    JAX's own bound would list the whole folder at every write, which costs a first run seconds.
    """
    entries = {entry: entry.stat() for entry in folder.glob(_ENTRIES)}
    total = 0
    for entry in sorted(entries, key=lambda each: -max(entries[each].st_atime, entries[each].st_mtime)):
        total += entries[entry].st_size
        if total > most_bytes:
            entry.unlink(missing_ok=True)


def _is_whole(content: bytes) -> bool:
    """JAX compresses an entry with Zstandard if that is installed, and otherwise with zlib."""
    for name in ("compression.zstd", "zstandard") if content.startswith(_ZSTANDARD) else ("zlib",):
        with contextlib.suppress(ImportError):
            codec = importlib.import_module(name)
            try:
                codec.decompress(content)
            except getattr(codec, "ZstdError", zlib.error):
                return False
    return True
