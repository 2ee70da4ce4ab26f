"""The command that fits a model."""

import sys
from typing import Any

import click

import sealpop
from sealpop.cli import options as shared
from sealpop.cli import printing


@click.command()
@shared.model_name
@shared.engine
@shared.algorithm
@shared.fitting
def fit(**options: Any) -> None:
    """Fit MODEL (default: british) with one engine.

    \b
    Example:
      sealpop fit --engine liu-west --region "Outer Hebrides" --out hebrides
    """
    from sealpop.report.words import answer, diagnosis, estimates, leaning

    options = shared.given(options)
    result = sealpop.fit(progress=True, **options)
    printing.say(result.verdict, answer(result), leaning(result), "\n")
    printing.table(estimates(result), result.model)
    printing.say(diagnosis(result))
    # Output that is redirected is read apart from the warnings, so then both need the verdict.
    printing.about_fits(result, said=[result.verdict] * sys.stdout.isatty())
    printing.report(result, options)


COMMANDS = (fit,)
