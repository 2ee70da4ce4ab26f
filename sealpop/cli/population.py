"""The commands that fit or simulate a population model."""

from typing import Any

import click

import sealpop
from sealpop.cli import options as shared
from sealpop.cli import printing


@click.command()
@shared.model_name
@click.option("--engine", metavar="exact|nuts|liu-west", help="How to fit it. [default: exact]")
@shared.fitting
def fit(**options: Any) -> None:
    """Fit MODEL (default: british) with one engine.

    \b
    Example:
      sealpop fit --engine liu-west --region "Outer Hebrides" --out hebrides
    """
    from sealpop.results.words import answer, diagnosis

    options = shared.given(options)
    result = sealpop.fit(progress=True, **options)
    printing.table(result.summary)
    printing.say(answer(result), diagnosis(result))
    printing.about_fits(result)
    printing.report(options)


@click.command()
@shared.model_name
@click.option("--engines", metavar="A,B", callback=shared.listed(str), help="[default: exact,nuts,liu-west]")
@click.option("--margin", type=float, help="Largest difference in means that agrees, in SDs. [default: 0.2]")
@shared.fitting
def compare(**options: Any) -> None:
    """Fit MODEL with several engines, and measure how far they agree.

    \b
    Example:
      sealpop compare --region "Outer Hebrides" --runs 32
    """
    options = shared.given(options)
    result = sealpop.compare_engines(progress=True, **options)
    printing.table(result.headline[["engine", "quantity", "difference_sd", "mcse", "sd_ratio", "overlap", "verdict"]])
    printing.say(*(result.sentence(other.engine) for other in result.others))
    printing.about_fits(*result.fits.values())
    printing.report(options)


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


COMMANDS = (compare, fit, simulate)
