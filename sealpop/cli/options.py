"""Options that several commands share. One left unset is None, so the library's default applies."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import sealpop

# These say how long or where to run, so changing them must find the same default folder.
EFFORT = {"out", "overwrite", "workers", "scheduler", "runs", "ess", "limit_ess", "margin", "replicates", "timeout"}
EFFORT |= {"efforts", "reference_ess", "paths", "minutes"}
HASHED_BYTES = 50_000_000


def group(*decorators: Callable) -> Callable:
    def apply(command: Callable) -> Callable:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def listed(convert: Callable[[str], Any]) -> Callable:
    """A callback for a comma-separated option."""

    def parse(context: click.Context, parameter: click.Parameter, text: str | None) -> list[Any] | None:
        try:
            return None if text is None else [convert(item.strip()) for item in text.split(",")]
        except ValueError:
            raise click.BadParameter(f"{text!r} is not a comma-separated list of numbers.") from None

    return parse


def off_switch(flag: str, name: str, text: str) -> Callable:
    return click.option(flag, name, is_flag=True, callback=lambda _, __, given: False if given else None, help=text)


def repeated(flag: str, metavar: str, text: str, **more: Any) -> Callable:
    return click.option(flag, metavar=metavar, multiple=True, help=f"{text}; repeatable.", **more)


output = group(
    click.option("--out", metavar="DIR", help="Output folder. [default: one in sealpop-results, named for the job]"),
    click.option("--overwrite", is_flag=True, help="Replace results of another job in that folder."),
)
seed = click.option("--seed", type=int, help="One seed gives one result. [default: 0]")
model_name = click.argument("model", default="british")
algorithm = group(
    click.option("--algorithm", metavar="FILE.py:NAME", multiple=True, help="Your own algorithm, as a function."),
    click.option("--command", metavar="TEXT", multiple=True, help="Or as a program, such as 'Rscript filter.R'."),
    click.option("--timeout", type=float, help="Seconds after which a run of it is stopped."),
)
engine = click.option(
    "--engine",
    metavar="NAME",
    help="How to fit: exact (the default), nuts, pymc, limit, liu-west, abc, pmmh, smc2 or enkf. "
    "nuts is nutpie on our own compiled density, and pymc is pm.sample.",
)
region = click.option("--region", "regions", metavar="NAME", multiple=True, help="Use only this region; repeatable.")
zeros = click.option("--zeros", type=click.Choice(["counts", "missing"]), help="What a zero means. [default: ask]")
time = click.option("--time", metavar="COLUMN", help="The column of times, or none for the rows' order. [default: ask]")
reading = group(
    click.option("--sheet", metavar="NAME", help="The workbook's sheet. [default: the first with a table]"),
    click.option("--encoding", metavar="NAME", help="The text's encoding, such as cp1251. [default: detected]"),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark. [default: detected]"),
)
data = group(
    click.option("--pups", "--data", "pups", metavar="FILE", help="Counts or other data, in place of the model's own."),
    region,
    time,
    zeros,
    reading,
    click.option("--harvest", metavar="FILE", help="Removals: year, region, pups, adults, all_ages."),
    click.option("--movement/--no-movement", default=None, help="Let young females move between regions."),
    click.option("--year-effect", type=click.Choice(["none", "regional", "shared"]), help="Random, on fecundity."),
    click.option("--precision", type=float, help="Fix psi, the counts' 1/CV², instead of estimating it."),
    click.option("--se-scale", type=float, help="Use the table's standard errors, times this."),
    click.option("--covariates", metavar="FILE", help="Covariates by year, in place of the model's own."),
    repeated("--method-change", "YEAR", "Estimate a step in what counts measure, from this year", type=int),
    click.option(
        "--sizes-follow", metavar="YEAR|latest", help="The method that sizes then follow. [default: earliest]"
    ),
    repeated("--drift", "RATE", "Let phi_a, phi_pmax, alpha, chi or immigration drift"),
    repeated("--by-region", "RATE", "Let phi_a, phi_pmax, alpha or psi differ by region"),
)
likelihood = group(
    off_switch("--no-survey", "survey", "Leave out the independent estimate of the adults."),
    click.option("--likelihood-power", type=float, help="Raise the pup counts' likelihood to this power."),
)
filtering = group(
    click.option("--particles", type=int, help="Particles in each run. [default: 250000 for liu-west]"),
    click.option("--runs", type=int, help="Independent runs; raise it to extend a fit. [default: 16 for liu-west]"),
    click.option("--jitter", type=click.Choice(["liu-west", "printed"]), help="Filter: the smoothing formula."),
    click.option("--tempering", type=float, help="Filter: exponent of the resampling weights. [default: 0.25]"),
    off_switch("--uncorrected-tempering", "correct_tempering", "Filter: omit the tempering's correction (wrong)."),
    click.option(
        "--dropped-weights", "drop_weights", is_flag=True, default=None, help="Filter: drop the old weights (wrong)."
    ),
    off_switch("--no-look-ahead", "look_ahead", "Filter: resample without the auxiliary look-ahead."),
    click.option("--initial-rejection", type=float, help="Filter: threshold in mean weights; 0 is off. [default: 1]"),
    click.option("--final-rejection", type=float, help="Filter: likewise, after the last year. [default: 100]"),
    click.option("--integrate-precision/--no-integrate-precision", default=None, help="Filter: integrate psi out."),
    click.option("--binomial", type=click.Choice(["compiled", "numpy"]), help="Filter: the source of its draws."),
)
discount = click.option("--discount", type=float, help="Filter: kernel smoothing; 1 is none. [default: 0.99997]")
ess = click.option("--ess", type=int, help="Effective sample size to reach. [default: 1000; for exact, 400 to 4000]")
tolerance = click.option("--tolerance", type=float, help="ABC: how near simulations must come. [default: 2]")
cores = click.option("--workers", type=int, help="Processes to use. [default: every core]")
workers = group(
    cores,
    click.option("--scheduler", metavar="ADDRESS", help="Send the runs to this Dask scheduler."),
)
fitting = group(data, likelihood, ess, discount, filtering, tolerance, seed, workers, output)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that were set, with an output folder that the same command will find again."""
    options = {name: value for name, value in options.items() if value is not None and value != ()}
    if "out" not in options:
        digest = hashlib.sha256()
        for name in sorted(options.keys() - EFFORT):
            digest.update(repr((name, options[name])).encode(errors="replace") + _content(options[name]))
            digest.update(_code(name, options[name]))
        command = click.get_current_context().info_name
        options["out"] = f"sealpop-results/{command}-{digest.hexdigest()[:6]}"
    return _with_algorithms(options)


def _with_algorithms(options: dict[str, Any]) -> dict[str, Any]:
    """--algorithm and --command join the command's `engines`, or become its one `engine` or `algorithm`."""
    own = [*options.pop("algorithm", ()), *(sealpop.Command(text) for text in options.pop("command", ()))]
    takes = {parameter.name for parameter in click.get_current_context().command.params}
    if not own:
        return options
    if "engines" in takes:
        return options | {"engines": [*options.get("engines", ()), *own]}
    if len(own) > 1 or "engine" in options:
        raise click.UsageError(f"Give only one of {'--engine, ' * ('engine' in takes)}--algorithm and --command.")
    return options | {"engine" if "engine" in takes else "algorithm": own[0]}


def _code(name: str, value: Any) -> bytes:
    """The hash of the files that an algorithm is in, so that edited code gets a folder of its own."""
    if name == "command":
        return "".join(sealpop.Command(text).digest for text in value).encode()
    texts = [value] if name == "engine" else value if name in ("algorithm", "engines") else []
    return _content(tuple(text.rpartition(":")[0] for text in texts if ".py:" in text))


def _content(value: Any) -> bytes:
    """A file's hash, so that edited data get a folder of their own."""
    if isinstance(value, tuple):
        return b"".join(map(_content, value))
    try:
        for path in (Path(value), Path(value) / "run.json") if isinstance(value, str) else ():
            if path.is_file():
                with open(path, "rb") as file:
                    return hashlib.sha256(file.read(HASHED_BYTES)).digest()
    except (OSError, ValueError):
        pass  # The reader reports it properly.
    return b""
