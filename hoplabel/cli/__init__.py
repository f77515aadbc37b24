"""The command line. A command parses, calls the library and prints; it imports what it needs only when it runs."""

import io
import os
import signal
import sqlite3
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup, TyperOption

from codec.support.errors import CheckError, InputError
from hoplabel.cli import build, compare, emulate, flash, folder, fuzz, gateway, inspection, manage
from hoplabel.cli.output import complain


def _with_plain_switches(parameters: list[Any]) -> list[Any]:
    """Keep Typer's help from showing `<bool>` after a switch, as if it took a value."""
    for parameter in parameters:
        if isinstance(parameter, TyperOption) and parameter.is_flag:
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_plain_switches(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_plain_switches(super().get_params(ctx))


app = typer.Typer(cls=_Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

_PANELS: dict[str, list[Callable[..., None]]] = {
    "Keep a network in a folder": [folder.init, folder.apply, folder.status, folder.revoke],
    "Plan a network": [build.run, build.build, inspection.verify, emulate.emulate],
    "Put it on boards": [flash.flash, flash.radio_check],
    "Operate it, through the gateway": [gateway.ping, gateway.send, gateway.gateway, manage.survey, manage.update],
    "Look into a bundle": [inspection.inspect, inspection.route, inspection.export],
    "Study and port": [build.generate, compare.compare, fuzz.fuzz, emulate.install_micropython],
}
for _panel, _commands in _PANELS.items():
    for _command in _commands:
        app.command(cls=_Command, rich_help_panel=_panel)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print("hoplabel", version("hoplabel"))
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Routing for wireless sensor networks, compiled ahead of time. Start with `hoplabel run`."""


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts and workers are cleaned up
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            app(prog_name="hoplabel")
        finally:
            sys.stdout.flush()
    except (InputError, CheckError) as error:
        complain("error", error)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except sqlite3.Error as error:
        complain("error", f"cannot use the folder's database: {error}")
        sys.exit(2)
    except MemoryError:
        complain("error", "out of memory: raise epsilon, or choose a smaller site or another scheme")
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails again
        if isinstance(error, BrokenPipeError):
            sys.exit(141)
        complain("error", error)
        sys.exit(2)
