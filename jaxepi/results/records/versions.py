"""Which code gave a result: jaxepi's own, and that of the libraries that do its arithmetic."""

import functools
import hashlib
import importlib.metadata
from pathlib import Path

import jaxepi

_LIBRARIES = "arviz-stats blackjax diffrax equinox jax jaxlib numpy numpyro optax pandas scipy xarray".split()  # noqa: SIM905


def own_version() -> str:
    """The version with a digest of the source, since the code changes between releases too."""
    return f"{jaxepi.__version__}+{source_digest(Path(jaxepi.__file__).parent)}"


def versions() -> dict[str, str]:
    """The version of jaxepi and of each library."""
    return {"jaxepi": own_version()} | _library_versions()


@functools.cache
def source_digest(package: Path) -> str:
    """A digest of a package's Python files that is the same on every system, whatever its line endings."""
    files = {path.relative_to(package).as_posix(): path.read_text(encoding="utf-8") for path in package.rglob("*.py")}
    return hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()[:12]


@functools.cache
def _library_versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in _LIBRARIES}
