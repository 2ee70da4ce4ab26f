"""The commands that judge an engine."""

from typing import Any

import click

import sealpop
from sealpop.cli import options as shared
from sealpop.cli import printing
from sealpop.cli.simulating import settings


@click.command()
@shared.model_name
@click.option("--engines", metavar="A,B", callback=shared.listed(str), help="[default: exact,nuts,pymc,limit,liu-west]")
@click.option("--draws", metavar="FILE", multiple=True, help="Your own draws: a table or netCDF; repeatable.")
@click.option("--filtering", is_flag=True, default=None, help="Their states are given only the data up to each time.")
@settings
@click.option("--bias-panel/--no-bias-panel", default=None, help="Add a short bias study of one region.")
@click.option("--margin", type=float, help="Largest difference in means that agrees, in SDs. [default: 0.2]")
@shared.algorithm
@shared.fitting
def compare(**options: Any) -> None:
    """Fit MODEL with several engines, and measure how far they agree.

    The filter's error is split into smoothing bias and too few particles, with how many it needs.

    \b
    Example:
      sealpop compare --region "Outer Hebrides" --runs 32
    """
    from sealpop.compare.agreement import SHOWN
    from sealpop.engines import engine_name

    options = shared.given(options)
    result = sealpop.compare_engines(progress=True, **options)
    for sentences in filter(None, (result.needs, result.findings)):
        printing.say(" ".join(sentences), "\n")
    printing.say(*map(result.sentence, result.names), "\n")
    for engine, rows in result.shown[SHOWN].groupby("engine", sort=False):
        printing.say(f"Against {engine_name(result.reference.engine)}, {engine_name(str(engine))}:")
        printing.table(rows.drop(columns="engine"), result.model)
    if result.has_bias_panel and result.bias:
        printing.say(f"Kernel smoothing on {result.bias.reference.posterior.regions[0]} alone:", *result.bias.findings)
    printing.notes(result.notes)
    printing.about_fits(*result.fits.values(), said=result.model.warnings() if result.model else ())
    printing.report(result, options)


@click.command()
@shared.model_name
@click.option("--discounts", metavar="A,B", callback=shared.listed(float), help="[default: six, from 1 to 0.95]")
@click.option("--particle-counts", metavar="A,B", callback=shared.listed(int), help="Study each of these too.")
@click.option("--engines", metavar="A,B", callback=shared.listed(str), help="One, or both. [default: limit,liu-west]")
@click.option("--limit-ess", type=int, help="ESS of the limit at each discount. [default: 1000]")
@click.option("--replicates", type=int, help="Study this many simulated data sets instead of the data.")
@shared.algorithm
@shared.fitting
def bias(**options: Any) -> None:
    """Measure the filter's bias against the exact posterior, and recommend a discount.

    The limit gives the bias with infinitely many particles; --engines limit runs that alone. The
    defaults here are 24 runs for each discount, and an ESS of 10000 for the exact posterior.

    \b
    Example:
      sealpop bias --region "Outer Hebrides"
    """
    options = shared.given(options)
    result = sealpop.measure_bias(progress=True, **options)
    printing.say(*result.answers, "\n", *result.findings, "\n")
    printing.table(result.overview)
    printing.warnings(result.problems)
    printing.report(result, options)


@click.command()
@shared.model_name
@shared.engine
@click.option("--replicates", type=int, help="Simulated data sets to fit. [default: 200]")
@click.option("--years", type=int, help="Simulate only the first few years, which is quicker.")
@shared.algorithm
@shared.fitting
def calibrate(**options: Any) -> None:
    """Check an engine by fitting data simulated from the prior.

    The defaults here are an ESS of 400 (100 for NUTS), and 4 runs of 20000 particles.

    \b
    Example:
      sealpop calibrate --engine liu-west --discount 0.9 --region "Outer Hebrides"
    """
    options = shared.given(options)
    result = sealpop.calibrate(progress=True, **options)
    printing.say(*result.findings, "\n")
    shown = ["quantity", "uniformity_p", "coverage_50", "coverage_95", "coverage_95_mcse", "verdict"]
    printing.table(result.table[shown], getattr(result, "model", None))
    printing.warnings(result.problems)
    printing.report(result, options)


COMMANDS = (compare, bias, calibrate)
