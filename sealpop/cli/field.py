"""The commands for field data: aerial counts, trends and resightings."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, get_args

import click

import sealpop
from sealpop import options as table
from sealpop.cli import printing
from sealpop.cli.commands import command
from sealpop.cli.options import given, group, own, shared

reading = group(
    own("--date-order", str, "The order of a date's fields, if in doubt.", type=click.Choice(["dmy", "mdy", "ymd"])),
    shared("sheet", "encoding", "decimal"),
)
stages = {one.name.replace("_", "-"): (get_args(one.type)[1], one.default) for one in fields(table.PupStages)}
pup_stages = group(*(own(f"--{name}", float, *about) for name, about in stages.items()))


@command("births example --out production", "fit --pups production/regions.csv")
@click.argument("source", metavar="FILE")
@pup_stages
@reading
@shared("workers", "out", "overwrite")
def births(**options: Any) -> None:
    """Estimate pup production from aerial counts.

    FILE has a row for each flight: colony, date, whitecoats, moulted and, if you like, region.
    The word "example" names a small simulated file. The standard errors in regions.csv take the
    colonies as independent, so they are lower bounds: without --se-scale, a fit estimates its own.
    """
    printing.result(sealpop.births(progress=True, **given(options)))


@command("trends british --from 1987")
@click.argument("source", metavar="FILE")
@own("--from YEAR", int, "The first year of the trend.", name="first")
@own("--to YEAR", int, "Its last year.", name="last")
@own("--method-change YEAR", Sequence[int], "Leave out of the rates a step in the counts from this year.")
@shared(table.ReadingOptions, "out", "overwrite")
def trends(**options: Any) -> None:
    """Fit constant, exponential and smooth trends to each series of counts.

    FILE is any table that `check` reads, or the word "british" or "atlantic".
    """
    printing.result(sealpop.trends(progress=True, **given(options)))


@command("resightings example --out mothers", "fit mothers/priors.toml --pups counts.csv")
@click.argument("source", metavar="FILE")
@own("--covariate FILE", str, "A table of years and an environmental covariate.")
@own("--breeder A,B", list[str], "The file's codes for a breeder.")
@own("--non-breeder A,B", list[str], "Its codes for a non-breeder.")
@own("--groups", int, "Frequency columns in an .inp file.", "detected")
@own("--transients/--no-transients", bool, "Some leave after one sighting.", "with masses")
@own("--pup-survival", float, "For the Leslie projection.", table.PUP_SURVIVAL)
@own("--breeding-age", int, "Likewise.", table.BREEDING_AGE)
@own("--ess", int, "The effective sample size to reach.", table.RESIGHTINGS_ESS)
@reading
@shared(table.OutputOptions, "workers")
def resightings(**options: Any) -> None:
    """Estimate survival and fecundity from sightings of marked animals.

    FILE has a row for each sighting or for each animal, or is a MARK .inp file. The word "example"
    names a small simulated file.
    """
    printing.result(sealpop.resightings(progress=True, **given(options)))


@command("simulate-resightings north-rona --out rona", name="simulate-resightings")
@click.argument("colony", type=click.Choice(["isle-of-may", "north-rona"]), default="isle-of-may")
@own("--animals", int, "How many are marked.", "the colony's")
@own("--years", int, "How long they are followed.", "the colony's")
@shared(table.OutputOptions)
def simulate_resightings(**options: Any) -> None:
    """Simulate sightings of marked females, and save the truth beside them."""
    options = given(options)
    table, _ = sealpop.simulate_resightings(**options)
    click.echo(f"{len(table):,} simulated sightings and their truth: sightings.csv and truth.csv in {options['out']}")
