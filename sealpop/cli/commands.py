"""The commands. Each has its options, one call of the library, and what it prints."""

import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from typing import Any, get_args

import click

import sealpop
from sealpop import options as table
from sealpop.cli import printing
from sealpop.cli.options import (
    GroupedHelp,
    algorithm,
    data,
    engine,
    fitting,
    given,
    group,
    listed,
    model_name,
    own,
    shared,
)
from sealpop.errors import PriorNote


def command(*examples: str, name: str | None = None) -> Callable:
    """Its help ends with these examples."""
    return click.command(name, GroupedHelp, epilog="\b\nExample:" + "".join(f"\n  sealpop {line}" for line in examples))


def _settings(context: click.Context, parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, float] | None:
    values_by_name: dict[str, float] = {}
    for pair in pairs:
        name, _, text = (part.strip() for part in pair.rpartition("="))
        try:
            value = float(text if name else "")
        except ValueError:
            raise click.BadParameter(f"write {pair!r} as NAME=NUMBER, such as phi_a=0.95.") from None
        if values_by_name.setdefault(name, value) is not value and values_by_name[name] != value:
            raise click.BadParameter(f"{name} is given two values.")
    return values_by_name or None


settings = own("--set NAME=X", Sequence[str], "A parameter's value.", name="parameters", callback=_settings)


@command("simulate --set phi_a=0.95 --seed 3 --out simulated")
@model_name
@settings
@own("--years", int, "The length of the series.", "that of the model's data")
@data
@shared(table.OutputOptions)
def simulate(**options: Any) -> None:
    """Simulate data from MODEL, and save the truth beside them."""
    options = given(options)
    result = sealpop.simulate(**options)
    printing.say(", ".join(f"{label} = {values[0]:.5g}" for label, values in result.truth.parameters.items()))
    click.echo(result.as_read)
    click.echo(f"Simulated counts and their truth: pups.csv and truth.csv in {options['out']}")


@command("likelihood ricker --set log_r=3.8 --set sigma=0.3 --set phi=10")
@model_name
@settings
@own("--mcse", float, "The Monte Carlo error to reach.", table.LIKELIHOOD_MCSE)
@own("--particles", int, "Average bootstrap filters of this size, and give the SD of one.")
@shared(table.ModelOptions, "seed")
def likelihood(**options: Any) -> None:
    """Print MODEL's log likelihood at given parameters, and its error, as CSV."""
    from sealpop.results.tables import csv_text

    result = sealpop.likelihood(progress=True, **{name: value for name, value in options.items() if value != ()})
    printing.verbatim(csv_text(result.table))
    assumed = [note for note in result.model.counts.notes if not isinstance(note, PriorNote)]
    printing.notes([*assumed, *result.notes, result.as_read])
    printing.warnings(result.problems)


@command('fit --engine liu-west --region "Outer Hebrides" --out hebrides')
@model_name
@engine
@fitting
def fit(**options: Any) -> None:
    """Fit MODEL (default: british) with one engine."""
    from sealpop.report.words import answer, diagnosis, estimates, leaning

    result = sealpop.fit(progress=True, **given(options))
    printing.say(result.verdict, answer(result), leaning(result), "\n")
    printing.table(estimates(result), result.model)
    printing.say(diagnosis(result))
    # Output that is redirected is read apart from the warnings, so then both need the verdict.
    printing.about_fits(result, said=[result.verdict] * sys.stdout.isatty())
    printing.report(result)


@command('compare --region "Outer Hebrides" --runs 32')
@model_name
@own("--engines A,B", list[str], "The engines to compare.", table.COMPARED_ENGINES)
@own("--draws FILE", Sequence[str], "Your own draws: a table or netCDF.")
@own("--filtering", bool, "Their states are given only the data up to each time.")
@settings
@own("--bias-panel/--no-bias-panel", bool, "Add a short bias study of one region.")
@own("--margin", float, "The largest difference in means that agrees, in SDs.", table.MARGIN)
@own("--verbose", bool, "Print every verdict and table, and not just one screen.")
@fitting
def compare(**options: Any) -> None:
    """Fit MODEL with several engines, and measure how far they agree.

    The filter's error is split into smoothing bias and too few particles, with how many it needs.
    """
    from sealpop.report import words

    verbose = options.pop("verbose")
    result = sealpop.compare_engines(progress=True, **given(options))
    if verbose:
        printing.comparison(result)
    else:
        printing.say(" ".join(words.question_and_answer(result)), "\n", words.answer(result.reference), "\n")
        printing.table(words.methods(result))
        printing.say(*words.findings(result))
        printing.warnings(words.warnings(result))
    printing.report(result)


@command('bias --region "Outer Hebrides"')
@model_name
@own("--discounts A,B", list[float], "The discounts to study.", table.BIAS_DISCOUNTS)
@own("--particle-counts A,B", list[int], "Study each of these too.")
@own("--engines A,B", list[str], "One, or both.", table.BIAS_ENGINES)
@own("--limit-ess", int, "The ESS of the limit at each discount.", table.DEFAULT["ess"])
@own("--replicates", int, "Study this many simulated data sets instead of the data.")
@fitting
def bias(**options: Any) -> None:
    """Measure the filter's bias against the exact posterior, and recommend a discount.

    The limit gives the bias with infinitely many particles; --engines limit runs that alone. The
    defaults here are 24 runs for each discount, and an ESS of 10000 for the exact posterior.
    """
    printing.result(sealpop.measure_bias(progress=True, **given(options)))


@command('calibrate --engine liu-west --discount 0.9 --region "Outer Hebrides"')
@model_name
@engine
@own("--replicates", int, "Simulated data sets to fit.", table.CALIBRATION_REPLICATES)
@own("--years", int, "Simulate only the first few years, which is quicker.")
@fitting
def calibrate(**options: Any) -> None:
    """Check an engine by fitting data simulated from the prior.

    The defaults here are an ESS of 400 (100 for NUTS), and 4 runs of 20000 particles.
    """
    printing.result(sealpop.calibrate(progress=True, **given(options)))


NOT_PASSED = 3


@command("validate local-level --algorithm filters.py:bootstrap --set sigma=40 --set tau=120")
@model_name
@algorithm
@settings
@own("--kind", table.Kind, "What it is. By default a filter, or a chain if its draws say so.")
@own("--particles", int, "The least number of particles to try, in place of each test's own.")
@own("--seconds", float, "The most processor time for the whole test.", table.VALIDATION_SECONDS)
@own("--skip NAME", Sequence[str], "Leave out tiny, gaps, outlier, first-row, weak-rows or far-outlier.")
@shared(table.ValidationOptions, "timeout")
def validate(**options: Any) -> int:
    """Test your own filter or sampler against MODEL's exact answer.

    The exit status is 3 unless it passes. Parameters that are not --set stay free; if the algorithm
    cannot run so, they are fixed at their posterior medians.
    """
    options = given(options)
    if "algorithm" not in options:
        raise click.UsageError("Say what to test, with --algorithm FILE.py:NAME or --command TEXT.")
    result = sealpop.validate(progress=True, **options)
    case = f"\nThe smallest failing case, as a test:\n\n{result.test}\n"
    printing.result(result, partial(click.echo, case) if result.test else None)
    return 0 if result.verdict == "passes" else NOT_PASSED


@command('budget --region "Outer Hebrides"')
@model_name
@settings
@own("--ess", int, "The effective sample size wanted of the filter.", table.DEFAULT["ess"])
@own("--minutes", float, "Also find the setting with the least error in this time.")
@own("--paths", int, "Posterior paths behind the estimate.", "as many as are cheap")
@shared(table.FitOptions, but=("ess", "tolerance", "timeout"))
def budget(**options: Any) -> None:
    """Say how many particles the filter needs on MODEL, and how long they would take.

    It does not run the filter at that size. With every parameter --set, it gives the particles
    that particle MCMC needs.
    """
    printing.result(sealpop.budget(progress=True, **given(options)))


def _efforts(context: click.Context, parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, Any] | None:
    efforts: dict[str, list[int]] = {}
    for pair in pairs:
        name, _, text = pair.rpartition("=")
        if not name:
            raise click.BadParameter(f"write {pair!r} as ENGINE=A,B, such as liu-west=10000,100000.")
        efforts.setdefault(name.strip(), []).extend(listed(int)(context, parameter, text))
    return efforts or None


@command("efficiency gompertz --engines exact,pmmh,enkf")
@model_name
@own("--engines A,B", list[str], "The engines to time.", table.TIMED_ENGINES)
@own("--effort ENGINE=A,B", Sequence[str], "Its efforts.", name="efforts", callback=_efforts)
@own("--replicates", int, "Independent fits at each effort.", table.TIMED_REPLICATES)
@own("--simulated", bool, "Use data simulated from the posterior.")
@own("--reference-ess", int, "Of the exact fit that errors are measured from.", table.REFERENCE_ESS)
@fitting
def efficiency(**options: Any) -> None:
    """Set each engine's error against its processor time, split into bias and noise.

    Each engine runs at three efforts. Here --ess and --particles set the highest of them.
    """
    printing.result(sealpop.efficiency(progress=True, **given(options)))


@command("study examples/newman.toml")
@click.argument("file", metavar="FILE.toml")
@own("--datasets", int, "Simulated data sets, in place of the file's number.")
@own("--runs", int, "Runs of each method on each data set, likewise.")
@shared(table.WorkOptions)
def study(**options: Any) -> None:
    """Run any methods at any settings, on real and simulated data, against the exact posterior.

    FILE has the arguments of `sealpop.study`. Raise --runs or --datasets to extend a study.
    """
    from sealpop.commands.studies import read_study

    options = given(options)
    printing.result(sealpop.study(progress=True, **read_study(options.pop("file")) | options))


# Such as 1,500 or 1,200,000, whose commas may mark thousands.
ONE_NUMBER = re.compile(r"[1-9]\d{0,2}(,\d{3}|(,\d{3})*,0\d\d(,\d{3})*)")


@command("select dds ddf --no-movement")
@click.argument("models", metavar="MODEL...", nargs=-1, required=True)
@own("--engine NAME", str, "Any engine that gives the evidence.", "exact")
@fitting
def select(**options: Any) -> None:
    """Rank models of the same data by their evidence, with and without the survey.

    The default ESS here is 1000.
    """
    printing.result(sealpop.select(progress=True, **given(options)))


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


@command("fit --out british", "forecast british --years 20 --removals 3000,6000,9000 --below 100000")
@click.argument("fit", metavar="FITDIR")
@own("--years", int, "How far to project.", table.FORECAST_YEARS)
@own("--removals N,N,...|FILE", Sequence[str], "Seals taken a year, or a harvest table.", callback=_levels)
@own("--below N", float, "Also give the chance of falling below this size.")
@own("--covariates FILE", str, "Their future values, if the model's own table stops short.")
@own("--max-growth", float, "Rmax, for the Potential Biological Removal.", table.MAX_GROWTH)
@own("--recovery", float, "Its recovery factor.", table.RECOVERY)
@shared(table.OutputOptions)
def forecast(**options: Any) -> None:
    """Project the fit saved in FITDIR forward."""
    result = sealpop.forecast(**given(options))

    def outlook() -> None:
        printing.say(f"By region, under “{result.levels[0].name}”:")
        printing.table(result.brief)

    printing.result(result, outlook if len(result.levels) > 1 else None)


@command("hindcast british drifting --region Orkney --from 2000 --years 5")
@click.argument("models", metavar="[MODEL]...", nargs=-1)
@own("--from YEAR", str, "The first origin: a year or a time.", "half way", "from_year")
@own("--years", int, "How far to predict from each origin.", table.HINDCAST_YEARS)
@own("--every N", int, "Years between origins.", table.HINDCAST_EVERY)
@engine
@fitting
def hindcast(**options: Any) -> None:
    """Refit each MODEL (default: british) to past years, and score its predictions.

    A random walk with drift is scored beside them, and the refits give Mohn's rho. The default ESS here is 300.
    """
    printing.result(sealpop.hindcast(progress=True, **given(options)))


@command("check counts.xlsx --sheet Pups")
@click.argument("file")
@click.option("--real", is_flag=True, help="Read any real values, as --data does for a model that is not of seals.")
@shared(table.ReadingOptions)
def check(file: str, real: bool, **options: Any) -> None:
    """Print a table of pup counts as it is read, or check a TOML model and print its counts."""
    from sealpop.arguments import warn_unused
    from sealpop.results.tables import csv_text

    if file.casefold().endswith(".toml"):
        warn_unused(["real"] if real else [], "on a model file, which says how its data are read")
        model = sealpop.load_model(file, **options)
        counts = model.counts
        printing.notes(f"{parameter.symbol}: {parameter.stated}" for parameter in model.priors.parameters)
    else:
        counts = sealpop.read_pups(file, real=real, **options)
    printing.notes([*counts.notes, counts.as_read])
    printing.verbatim(csv_text(counts.to_frame()))


@command("preset british > mine.toml")
@click.argument("name", default="british")
def preset(name: str) -> None:
    """Print a preset as a commented TOML file.

    NAME is british, dds, edds, ddf, eddf, atlantic, drifting, local-level, gompertz, ricker or growth.
    """
    printing.verbatim(sealpop.preset_text(name))


# The commands for field data: aerial counts, trends and resightings.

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
