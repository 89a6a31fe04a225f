"""The `kermack` command. Commands are thin, and import what they need only when they run."""

import functools
import logging
import sys
import warnings
from typing import Annotated

import typer

from kermack.cli.commands import (
    backtest,
    compare,
    convert,
    data,
    explore,
    fit,
    forecast,
    identifiability,
    models,
    moments,
    optimize,
    reproduce,
    running,
    score,
    sweep,
    theory,
)
from kermack.cli.outputs import guarded_files
from kermack.cli.process import own_process
from kermack.cli.streams import guarded_streams
from kermack.errors import KermackError, KermackWarning
from kermack.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    running.run,
    models.check,
    theory.analyze,
    running.simulate,
    moments.moments,
    theory.critical,
    theory.bifurcate,
    theory.curves,
    theory.regimes,
    sweep.sweep,
    sweep.sensitivity,
    compare.compare,
    identifiability.identifiability,
    fit.fit,
    backtest.backtest,
    forecast.forecast,
    score.score,
    optimize.optimize,
    explore.explore,
    reproduce.reproduce,
    data.data,
    convert.convert,
    models.models,
):
    # Without a short help, the list of commands would cut each sentence off.
    app.command(short_help=(_command.__doc__ or "").partition("\n\n")[0])(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"kermack {__version__}")
        raise typer.Exit


@app.callback()
def _kermack(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Write an epidemic model once, as flows. Kermack derives its theory and simulates it.

    Start with: kermack run burkina-flu
    """


def _show_warning(shown: set[str], message: Warning | str, *_: object, **__: object) -> None:
    """Loading, analysing and simulating may each give the same warning. It is shown once."""
    if str(message) not in shown:
        shown.add(str(message))
        print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    logger = logging.getLogger("kermack")
    logger.setLevel(logging.INFO)
    warnings.simplefilter("default", KermackWarning)
    warnings.showwarning = functools.partial(_show_warning, set())
    try:
        with guarded_streams(), guarded_files():
            logger.handlers = [logging.StreamHandler()]
            app(prog_name="kermack")
    except KermackError as error:
        sys.exit(f"error: {error}")
    except MemoryError:
        sys.exit("error: out of memory. Ask for fewer runs, times or outputs.")
    except KeyboardInterrupt:
        sys.exit(130)


def launch() -> None:
    """`main` in a process of its own, which can be set up for a quick start and a quick end."""
    # Typer would work out the options of every command, though only one is run.
    named = [x for x in app.registered_commands if x.callback and [x.callback.__name__] == sys.argv[1:2]]
    app.registered_commands = named or app.registered_commands
    with own_process():
        main()
