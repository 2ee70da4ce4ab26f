"""The commands that turn field data into the population model's inputs."""

from typing import Any

import click

import sealpop
from sealpop.cli import options as shared
from sealpop.cli import printing

date_order = click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="[default: detected]")


@click.command()
@click.argument("source", metavar="FILE")
@click.option("--detection", type=float, help="Chance that a pup is counted. [default: 0.95]")
@click.option("--moult-classification", type=float, help="Share of moulted pups counted as such. [default: 0.55]")
@click.option("--moult-classification-sd", type=float, help="Its SD between colonies. [default: 0.07]")
@click.option("--moult-age", type=float, help="Mean age at moulting, in days. [default: 23]")
@click.option("--moult-age-sd", type=float, help="[default: 5]")
@click.option("--leaving-age", type=float, help="Mean age at leaving, in days. [default: 31.5]")
@click.option("--leaving-age-sd", type=float, help="[default: 7]")
@shared.group(date_order, shared.reading, shared.cores, shared.output)
def births(**options: Any) -> None:
    """Estimate pup production from aerial counts.

    FILE has a row for each flight: colony, date, whitecoats, moulted and, if you like, region.
    The word "example" names a small simulated file. The standard errors in regions.csv take the
    colonies as independent, so they are lower bounds: without --se-scale, a fit estimates its own.

    \b
    Example:
      sealpop births example --out production
      sealpop fit --pups production/regions.csv
    """
    options = shared.given(options)
    result = sealpop.births(progress=True, **options)
    printing.result(result, result.table.iloc[:, :8], options)


@click.command()
@click.argument("source", metavar="FILE")
@click.option("--from", "first", metavar="YEAR", type=int, help="[default: the first year]")
@click.option("--to", "last", metavar="YEAR", type=int, help="[default: the last year]")
@shared.repeated("--method-change", "YEAR", "Leave out of the rates a step in the counts from this year", type=int)
@shared.group(shared.region, shared.time, shared.zeros, shared.reading, shared.output)
def trends(**options: Any) -> None:
    """Fit constant, exponential and smooth trends to each series of counts.

    FILE is any table that `check` reads, or the word "british" or "atlantic".

    \b
    Example:
      sealpop trends british --from 1987
    """
    options = shared.given(options)
    result = sealpop.trends(progress=True, **options)
    printing.result(result, result.brief, options)


@click.command()
@click.argument("source", metavar="FILE")
@click.option("--covariate", metavar="FILE", help="A table of years and an environmental covariate.")
@click.option("--breeder", metavar="A,B", callback=shared.listed(str), help="The file's codes for a breeder.")
@click.option("--non-breeder", metavar="A,B", callback=shared.listed(str), help="Its codes for a non-breeder.")
@click.option("--groups", type=int, help="Frequency columns in an .inp file. [default: detected]")
@click.option(
    "--transients/--no-transients", default=None, help="Some leave after one sighting. [default: with masses]"
)
@click.option("--pup-survival", type=float, help="For the Leslie projection. [default: 0.6]")
@click.option("--breeding-age", type=int, help="Likewise. [default: 6]")
@click.option("--ess", type=int, help="Effective sample size to reach. [default: 400]")
@shared.group(date_order, shared.reading, shared.seed, shared.cores, shared.output)
def resightings(**options: Any) -> None:
    """Estimate survival and fecundity from sightings of marked animals.

    FILE has a row for each sighting or for each animal, or is a MARK .inp file. The word "example"
    names a small simulated file.

    \b
    Example:
      sealpop resightings example --out mothers
      sealpop fit mothers/priors.toml --pups counts.csv
    """
    options = shared.given(options)
    result = sealpop.resightings(progress=True, **options)
    printing.result(result, result.shown, options)


@click.command("simulate-resightings")
@click.argument("colony", type=click.Choice(["isle-of-may", "north-rona"]), default="isle-of-may")
@click.option("--animals", type=int, help="[default: the colony's]")
@click.option("--years", type=int, help="[default: the colony's]")
@shared.group(shared.seed, shared.output)
def simulate_resightings(**options: Any) -> None:
    """Simulate sightings of marked females, and save the truth beside them.

    \b
    Example:
      sealpop simulate-resightings north-rona --out rona
    """
    options = shared.given(options)
    table, _ = sealpop.simulate_resightings(**options)
    click.echo(f"{len(table):,} simulated sightings and their truth: sightings.csv and truth.csv in {options['out']}")


COMMANDS = (births, trends, resightings, simulate_resightings)
