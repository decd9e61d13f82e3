"""The program `geesim`. Each command is a thin call to a public function, imported only when it runs."""

import atexit
import gc
import io
import os
import sys
import warnings
from typing import Annotated, Any

import typer

import geesim
from geesim.cli import fitting, runs, studies
from geesim.core.allocator import tune_memory
from geesim.core.errors import InputError, RunError, StudyWarning

app = typer.Typer(
    help="Monte Carlo studies of GEE and its relatives, and the same estimators for real data.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

app.command("list")(studies.catalogue)
_COMMANDS: list[Any] = [studies.new, studies.check, runs.run, runs.report, runs.reproduce, runs.merge]
for command in (*_COMMANDS, studies.sample, studies.limit, studies.power, fitting.fit, studies.schema):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"geesim {geesim.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 when the work is done, 1 when some of it is missing, and 2 for a mistake in the input."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # the matrices are small; the parallel work is Dask's
    if arguments is None:  # this process is the program, and not a user's that called `main`
        tune_memory()
        atexit.register(gc.freeze)  # or Python would search every module for garbage as it ends
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a terminal keeps its own encoding, and a file or pipe gets UTF-8
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    with warnings.catch_warnings():
        usual, told = warnings.showwarning, set[str]()

        def show(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
            if not issubclass(category, StudyWarning):
                usual(message, category, *rest, **more)
            elif str(message) not in told:
                told.add(str(message))
                print(f"Note: {message}", file=sys.stderr)

        warnings.showwarning = show
        warnings.simplefilter("always", StudyWarning)
        try:
            app(arguments, prog_name="geesim")
        except (InputError, RunError) as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)
        except MemoryError:
            print("Error: out of memory. Use fewer workers, or smaller or fewer clusters.", file=sys.stderr)
            sys.exit(1)
