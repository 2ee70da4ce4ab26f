"""The command that tests a user's algorithm."""

from typing import Any

import click

import sealpop
from sealpop.cli import options as shared
from sealpop.cli import printing
from sealpop.cli.simulating import settings

NOT_PASSED = 3


@click.command()
@shared.model_name
@shared.algorithm
@settings
@click.option("--particles", type=int, help="The least number of particles to try. [default: 256; for weak rows, 16]")
@click.option("--seconds", type=float, help="Processor time for its runs; a doubt may take 4 times this. [default: 60]")
@shared.repeated("--skip", "NAME", "Leave out gaps, outlier, first-row, weak-rows or far-outlier")
@shared.group(shared.data, shared.likelihood, shared.seed, shared.workers, shared.output)
def validate(**options: Any) -> int:
    """Test your own filter or sampler against MODEL's exact answer.

    The exit status is 3 unless it passes. Parameters that are not --set stay free; if the algorithm
    cannot run so, they are fixed at their posterior medians.

    \b
    Example:
      sealpop validate local-level --algorithm filters.py:bootstrap --set sigma=40 --set tau=120
    """
    options = shared.given(options)
    if "algorithm" not in options:
        raise click.UsageError("Say what to test, with --algorithm FILE.py:NAME or --command TEXT.")
    result = sealpop.validate(progress=True, **options)
    printing.say(*result.findings, "\n")
    if result.trials:
        printing.table(result.table)
    printing.notes(result.notes)
    printing.report(result, options)
    return 0 if result.verdict == "passes" else NOT_PASSED


COMMANDS = (validate,)
