"""The command that fits a model."""

from typing import Any

import click

import sealpop
from sealpop.cli import options as shared
from sealpop.cli import printing


@click.command()
@shared.model_name
@shared.engine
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
    printing.table(result.summary.iloc[:, :7])
    printing.say(answer(result), diagnosis(result))
    printing.about_fits(result)
    printing.report(options)


COMMANDS = (fit,)
