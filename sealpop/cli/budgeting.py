"""The command that says how many particles the filter needs."""

from typing import Any

import click

import sealpop
from sealpop.cli import options as shared
from sealpop.cli import printing
from sealpop.cli.simulating import settings


@click.command()
@shared.model_name
@settings
@click.option("--ess", type=int, help="The effective sample size wanted of the filter. [default: 1000]")
@click.option("--minutes", type=float, help="Also find the setting with the least error in this time.")
@click.option("--paths", type=int, help="Posterior paths behind the estimate. [default: 384 to 6144]")
@shared.group(shared.data, shared.likelihood, shared.discount, shared.filtering)
@shared.group(shared.seed, shared.workers, shared.output)
def budget(**options: Any) -> None:
    """Say how many particles the filter needs on MODEL, and how long they would take.

    It does not run the filter at that size. With every parameter --set, it gives the particles
    that particle MCMC needs.

    \b
    Example:
      sealpop budget --region "Outer Hebrides"
    """
    options = shared.given(options)
    result = sealpop.budget(progress=True, **options)
    printing.result(result, result.shown_table, options)


COMMANDS = (budget,)
