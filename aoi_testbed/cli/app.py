"""The `aoi-testbed` command: finds the subcommands, and turns errors into exit codes."""

from __future__ import annotations

import importlib
import pkgutil
import sys
from typing import Annotated

import typer

from aoi_core import __version__
from aoi_core.compiling.waiting import tell_once
from aoi_core.errors import AoiError
from aoi_testbed.cli import commands

_COMPILING = (
    "Compiling, for some seconds. Built-in code is compiled only the first time it is used."
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"aoi-testbed {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Age of Information scheduling, from simulation to software-defined radios."""


def main() -> None:
    """Run the subcommand that `sys.argv` names. The others' modules are not imported."""
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in [name for name in names if [name.replace("_", "-")] == sys.argv[1:2]] or names:
        module = importlib.import_module(f"{commands.__name__}.{name}")
        app.command(name.replace("_", "-"))(module.command)
    for stream in (sys.stdout, sys.stderr):  # a terminal without Greek is no reason to fail
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    tell_once(lambda: print(_COMPILING, file=sys.stderr, flush=True))
    try:
        app(prog_name="aoi-testbed")
    except AoiError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_code)
