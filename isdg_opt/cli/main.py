"""The ``isdg-opt`` command. Commands import what they need when they run, so that help is instant."""

from __future__ import annotations

import codecs
import io
import os
import sys
import warnings
from typing import Annotated

import typer

from isdg_opt._version import __version__
from isdg_opt.cli import compare, explore, forward, identify, inspect, plan, start, study, verify
from isdg_opt.cli.output import say
from isdg_opt.errors import InputError, IsdgError
from isdg_opt.printing import spelled

app = typer.Typer(
    add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False
)

for command in (
    start.demo,
    start.init,
    inspect.inspect,
    identify.identify,
    compare.compare,
    study.study,
    verify.verify,
    explore.explore,
    plan.rank,
    plan.predict,
    forward.solve,
    forward.simulate,
):
    app.command()(command)


def _version(asked: bool) -> None:
    if asked:
        say(f"isdg-opt {__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"]})
def overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Find what each player of a linear-quadratic stochastic game is optimising.

    \b
    Examples:
      isdg-opt demo
      isdg-opt init study
      isdg-opt identify study/game.json study/recording.csv --report report.html

    Exit 0 means that the analysis ran, whatever the verdict; 1, that a certificate failed or no answer was
    reached; 2, bad input.
    """


def run(arguments: list[str] | None = None) -> None:
    """Run a command, and turn every expected failure into a message and an exit code."""
    codecs.register_error("isdg-spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="isdg-spell")
    try:
        with warnings.catch_warnings():  # The command owns its process, which the library does not.
            warnings.showwarning = _show_warning
            app(arguments, prog_name="isdg-opt")
    except IsdgError as error:
        say(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        say(
            "Error: there is not enough memory. Use fewer samples, or a structure with fewer entries.",
            err=True,
        )
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
    except OSError as error:
        # Python flushes standard output at exit, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            say(f"Error: {error.strerror or error}. Check the disk, and where the output goes.", err=True)
        sys.exit(1)


def _spell(error: UnicodeError) -> tuple[str, int]:
    """A codec error handler that spells out what the terminal cannot print, also in Typer's help."""
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(spelled, error.object[error.start : error.end])), error.end


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    say(f"Warning: {message}", err=True)
