"""The command line. Heavy modules are imported inside the commands, so that `--help` is quick."""

import contextlib
import inspect
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import cyclopts
import jax
import platformdirs

import jaxepi
from jaxepi.errors import InputError, JaxepiError, unknown_name

app = cyclopts.App(name="jaxepi", help="Fit epidemic models to data.", version=jaxepi.__version__)


@app.command
def init(folder: Path) -> None:
    """Write a starter study that runs as it is.

    Args:
        folder: Where to write study.toml and its data.
    """
    from jaxepi.study.starter import write_starter

    write_starter(folder)
    print(f"Wrote a study to {folder}. Run it with: jaxepi run {folder}")


@app.command
def run(folder: Path, *, out: Path | None = None) -> None:
    """Run a study, and write summary.json, a result file for each stage and report.html.

    Args:
        folder: The folder that holds study.toml.
        out: Where to write the results. The default is FOLDER/results.
    """
    from jaxepi.study.run import run_study
    from jaxepi.study.stages import load_study

    folder = folder.parent if folder.name == "study.toml" else folder
    out = out or folder / "results"
    _keep_compiled_code()
    with _blaming_users_code(folder):
        run_study(load_study(folder), out, lambda name, result: print(f"[{name}] {result!r}\n", flush=True))
    print(f"Wrote {out / 'report.html'}")


@app.command
def zoo(name: str | None = None, /) -> None:
    """List the ready models, or show one's source, parameters and units.

    Args:
        name: A model to show in full.
    """
    from jaxepi.study.expressions import subclasses_in

    models = {each: inspect.getdoc(model) or "" for each, model in subclasses_in(jaxepi.zoo, jaxepi.Model).items()}
    if name is None:
        print("\n".join(f"{each:<{max(map(len, models))}}  {text.splitlines()[0]}" for each, text in models.items()))
    elif name in models:
        print(models[name])
    else:
        raise unknown_name("model", name, models)


def _keep_compiled_code() -> None:
    """Compilation is most of a short run, so keep it for the next, unless the user has chosen a place."""
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(platformdirs.user_cache_path("jaxepi") / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


@contextlib.contextmanager
def _blaming_users_code(folder: Path) -> Iterator[None]:
    from jaxepi.study.build import users_error

    try:
        yield
    except Exception as error:
        if not isinstance(error, JaxepiError) and (message := users_error(error, folder)):
            raise InputError(message) from error
        raise


def main() -> None:
    """Run a command. Exit with 2 for bad input, 1 for any other failure, and 130 after Ctrl-C."""
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"  # type: ignore[assignment]
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app()
    except (JaxepiError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)
