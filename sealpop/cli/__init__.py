"""The command line: parse, call the library, print. Nothing heavy is imported until a command runs."""

import atexit
import gc
import sys
import warnings

import click

from sealpop.cli import commands, printing
from sealpop.errors import FitError, InputError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="sealpop")
def sealpop() -> None:
    """Bayesian state-space models of grey seal populations.

    \b
    Example:
      sealpop compare
    """


for _command in vars(commands).values():
    if isinstance(_command, click.Command):
        sealpop.add_command(_command)


def main(arguments: list[str] | None = None) -> None:
    """Exits with 0 on success, 2 on bad input, 1 on a failed fit and 130 on Ctrl-C."""
    if arguments is None:
        # Imports make many objects that never become garbage, and need not be searched at the end either.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        # A region's name or a "±" must not stop a finished fit from being printed.
        getattr(stream, "reconfigure", lambda errors: None)(errors="replace")
    try:
        with warnings.catch_warnings():
            printing.show_library_warnings()
            sys.exit(sealpop.main(arguments, "sealpop", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (InputError, FitError) as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        click.echo("Error: out of memory. Use fewer --particles or --workers; finished runs are kept.", err=True)
        sys.exit(1)
    except click.Abort:
        click.echo("Interrupted. Finished runs are kept; repeat the command to carry on.", err=True)
        sys.exit(130)
