"""The commands that run a model at given parameters."""

from typing import Any

import click

import sealpop
from sealpop.cli import options as shared
from sealpop.cli import printing


def _settings(context: click.Context, parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, float] | None:
    try:
        return {pair.rpartition("=")[0]: float(pair.rpartition("=")[2]) for pair in pairs} or None
    except ValueError:
        raise click.BadParameter("write it as NAME=NUMBER, such as phi_a=0.95.") from None


@click.command()
@shared.model_name
@click.option("--set", "parameters", metavar="NAME=X", multiple=True, callback=_settings, help="Fix a parameter.")
@shared.group(shared.data, shared.seed, shared.output)
def simulate(**options: Any) -> None:
    """Simulate pup counts from MODEL, and save the truth beside them.

    \b
    Example:
      sealpop simulate --set phi_a=0.95 --seed 3 --out simulated
    """
    options = shared.given(options)
    result = sealpop.simulate(**options)
    printing.say(", ".join(f"{label} = {values[0]:.5g}" for label, values in result.truth.parameters.items()))
    click.echo(f"Simulated counts and their truth: pups.csv and truth.csv in {options['out']}")


COMMANDS = (simulate,)
