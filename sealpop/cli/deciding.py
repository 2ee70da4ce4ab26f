"""The commands that choose between models, look ahead, and score that."""

import re
from typing import Any

import click

import sealpop
from sealpop.cli import options as shared
from sealpop.cli import printing

# Such as 1,500 or 1,200,000, whose commas may mark thousands.
ONE_NUMBER = re.compile(r"[1-9]\d{0,2}(,\d{3}|(,\d{3})*,0\d\d(,\d{3})*)")


@click.command()
@click.argument("models", metavar="MODEL...", nargs=-1, required=True)
@click.option("--engine", metavar="NAME", help="Any engine that gives the evidence. [default: exact]")
@shared.algorithm
@shared.fitting
def select(**options: Any) -> None:
    """Rank models of the same data by their evidence, with and without the survey.

    The default ESS here is 1000.

    \b
    Example:
      sealpop select dds ddf --no-movement
    """
    options = shared.given(options)
    result = sealpop.select(progress=True, **options)
    printing.say(*result.findings, "\n")
    printing.table(result.brief)
    printing.notes(dict.fromkeys(note for fit in result.fits.values() if fit.model for note in fit.model.counts.notes))
    printing.warnings(result.problems)
    printing.report(result, options)


def _levels(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> Any:
    """Each text is a file, or numbers with commas between them."""
    levels = list[float | str]()
    for text in texts:
        if ONE_NUMBER.fullmatch(text):
            raise click.BadParameter(
                f"{text} may be one number or several. Write {text.replace(',', '')}, or repeat --removals for each."
            )
        try:
            levels += [float(item) for item in text.split(",")]
        except ValueError:
            levels.append(text)
    return levels[0] if len(levels) == 1 else tuple(levels)


@click.command()
@click.argument("fit", metavar="FITDIR")
@click.option("--years", type=int, help="How far to project. [default: 10]")
@shared.repeated("--removals", "N,N,...|FILE", "Seals taken a year, or a harvest table", callback=_levels)
@click.option("--below", metavar="N", type=float, help="Also give the chance of falling below this size.")
@click.option("--covariates", metavar="FILE", help="Their future values, if the model's own table stops short.")
@click.option("--max-growth", type=float, help="Rmax, for the Potential Biological Removal. [default: 0.12]")
@click.option("--recovery", type=float, help="Its recovery factor. [default: 0.5]")
@shared.group(shared.seed, shared.output)
def forecast(**options: Any) -> None:
    """Project the fit saved in FITDIR forward.

    \b
    Example:
      sealpop fit --out british
      sealpop forecast british --years 20 --removals 3000,6000,9000 --below 100000
    """
    options = shared.given(options)
    result = sealpop.forecast(**options)
    printing.say(*result.findings, "\n")
    printing.table(result.brief)
    if len(result.levels) > 1:
        printing.say(f"By catch option, in {result.posterior.years[-1]}:")
        printing.table(result.shown_scenarios)
    printing.warnings(result.problems)
    printing.report(result, options)


@click.command()
@click.argument("models", metavar="[MODEL]...", nargs=-1)
@click.option("--from", "from_year", metavar="YEAR", help="The first origin: a year or a time. [default: half way]")
@click.option("--years", type=int, help="How far to predict from each origin. [default: 5]")
@click.option("--every", metavar="N", type=int, help="Years between origins. [default: 1]")
@shared.engine
@shared.algorithm
@shared.fitting
def hindcast(**options: Any) -> None:
    """Refit each MODEL (default: british) to past years, and score its predictions.

    A random walk with drift is scored beside them. The default ESS here is 300.

    \b
    Example:
      sealpop hindcast british drifting --region Orkney --from 2000 --years 5
    """
    options = shared.given(options)
    result = sealpop.hindcast(progress=True, **options)
    printing.result(result, result.table, options)


COMMANDS = (select, forecast, hindcast)
