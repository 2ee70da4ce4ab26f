"""The commands that run a model at given parameters."""

from typing import Any

import click

import sealpop
from sealpop.cli import options as shared
from sealpop.cli import printing


def _settings(context: click.Context, parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, float] | None:
    found: dict[str, float] = {}
    for pair in pairs:
        name, _, text = (part.strip() for part in pair.rpartition("="))
        try:
            value = float(text if name else "")
        except ValueError:
            raise click.BadParameter(f"write {pair!r} as NAME=NUMBER, such as phi_a=0.95.") from None
        if found.setdefault(name, value) is not value and found[name] != value:
            raise click.BadParameter(f"{name} is given two values.")
    return found or None


settings = click.option(
    "--set", "parameters", metavar="NAME=X", multiple=True, callback=_settings, help="A parameter's value; repeatable."
)


@click.command()
@shared.model_name
@settings
@click.option("--years", type=int, help="The length of the series. [default: that of the model's data]")
@shared.group(shared.data, shared.seed, shared.output)
def simulate(**options: Any) -> None:
    """Simulate data from MODEL, and save the truth beside them.

    \b
    Example:
      sealpop simulate --set phi_a=0.95 --seed 3 --out simulated
    """
    options = shared.given(options)
    result = sealpop.simulate(**options)
    printing.say(", ".join(f"{label} = {values[0]:.5g}" for label, values in result.truth.parameters.items()))
    click.echo(result.as_read)
    click.echo(f"Simulated counts and their truth: pups.csv and truth.csv in {options['out']}")


@click.command()
@shared.model_name
@settings
@click.option("--mcse", type=float, help="The Monte Carlo error to reach. [default: 0.02]")
@click.option("--particles", type=int, help="Average bootstrap filters of this size, and give the SD of one.")
@shared.group(shared.data, shared.likelihood, shared.seed)
def likelihood(**options: Any) -> None:
    """Print MODEL's log likelihood at given parameters, and its error, as CSV.

    \b
    Example:
      sealpop likelihood ricker --set log_r=3.8 --set sigma=0.3 --set phi=10
    """
    from sealpop.results.tables import csv_text

    result = sealpop.likelihood(progress=True, **{name: value for name, value in options.items() if value != ()})
    printing.verbatim(csv_text(result.table))
    # Notes on priors have no bearing here.
    printing.notes(
        [*(note for note in result.model.counts.notes if "prior" not in note), *result.notes, result.as_read]
    )
    printing.warnings(result.problems)


COMMANDS = (simulate, likelihood)
