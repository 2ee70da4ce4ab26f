"""The commands that show what sealpop makes of a table or a model."""

from typing import Any

import click

import sealpop
from sealpop.cli import options as shared
from sealpop.cli import printing


@click.command()
@click.argument("file")
@click.option("--real", is_flag=True, help="Read any real values, as --data does for a model that is not of seals.")
@shared.group(shared.region, shared.time, shared.zeros, shared.reading)
def check(file: str, real: bool, **options: Any) -> None:
    """Print a table of pup counts as it is read, or check a TOML model and print its counts.

    \b
    Example:
      sealpop check counts.xlsx --sheet Pups
    """
    from sealpop.arguments import warn_unused
    from sealpop.results.tables import csv_text

    if file.casefold().endswith(".toml"):
        warn_unused(["real"] * real, "on a model file, which says how its data are read")
        model = sealpop.load_model(file, **options)
        counts = model.counts
        printing.notes(f"{parameter.symbol}: {parameter.stated}" for parameter in model.priors.parameters)
    else:
        counts = sealpop.read_pups(file, real=real, **options)
    printing.notes([*counts.notes, counts.as_read])
    printing.verbatim(csv_text(counts.to_frame()))


@click.command()
@click.argument("name", default="british")
def preset(name: str) -> None:
    """Print a preset as a commented TOML file.

    NAME is british, dds, edds, ddf, eddf, atlantic, drifting, local-level, gompertz, ricker or growth.

    \b
    Example:
      sealpop preset british > mine.toml
    """
    printing.verbatim(sealpop.preset_text(name))


COMMANDS = (check, preset)
