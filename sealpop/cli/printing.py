"""Results go to standard output; notes and warnings to standard error."""

import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click


def table(frame: Any) -> None:
    from sealpop.results.tables import table_text

    click.echo(table_text(frame).to_string(index=False, max_rows=80) + "\n")


def say(*sentences: str) -> None:
    for sentence in sentences:
        click.echo(textwrap.fill(sentence, 100, break_on_hyphens=False, break_long_words=False))


def verbatim(text: str) -> None:
    """As UTF-8 whatever the terminal's encoding, since it is meant to be saved."""
    click.echo(text.encode(), nl=False)


def notes(texts: Iterable[str]) -> None:
    for text in texts:
        click.echo(f"Note: {text}", err=True)


def warnings(texts: Iterable[str]) -> None:
    for text in texts:
        click.secho(f"WARNING: {text}", err=True, fg="yellow", bold=True)


def about_fits(*fits: Any) -> None:
    from sealpop.results.words import relaxation

    for fit in fits:
        say(*relaxation(fit))
    if fits[0].model is not None:
        notes(fits[0].model.counts.notes)
    warnings(f"{fit.engine} has not converged. {problem}" for fit in fits for problem in fit.problems)
    warnings(fits[0].cautions)


def result(found: Any, shown: Any, options: dict[str, Any]) -> None:
    """Anything with findings, notes and problems, under the table `shown`."""
    table(shown)
    say(*found.findings)
    notes(found.notes)
    warnings(found.problems)
    report(options)


def report(options: dict[str, Any]) -> None:
    click.echo(f"Report: {Path(options['out']) / 'report.html'}")
