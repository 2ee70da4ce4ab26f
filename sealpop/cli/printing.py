"""Results go to standard output; notes and warnings to standard error."""

import shutil
import textwrap
import warnings as python_warnings
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

import click

from sealpop.errors import SlowJob, UnusedOption


def _columns() -> int:
    return max(shutil.get_terminal_size((120, 24)).columns, 40)


def table(frame: Any, model: Any = None) -> None:
    from sealpop.results.tables import plain_text

    click.echo(plain_text(frame, model, max_rows=80, width=_columns()) + "\n")


def say(*sentences: str) -> None:
    for sentence in filter(None, sentences):
        click.echo(textwrap.fill(sentence, min(_columns(), 100), break_on_hyphens=False, break_long_words=False))


def verbatim(text: str) -> None:
    """As UTF-8 whatever the terminal's encoding, since it is meant to be saved."""
    click.echo(text.encode(), nl=False)


def notes(texts: Iterable[str]) -> None:
    for text in texts:
        click.echo(f"Note: {text}", err=True)


def warnings(texts: Iterable[str]) -> None:
    for text in dict.fromkeys(texts):
        click.secho(f"WARNING: {text}", err=True, fg="yellow", bold=True)


def show_library_warnings() -> None:
    """From now on, the library's warnings print as ours do. Those of unused options name the flags."""
    usual = python_warnings.showwarning

    def show(*details: Any, **more: Any) -> None:
        warning = details[0]
        if isinstance(warning, SlowJob):
            return warnings([str(warning)])
        if not isinstance(warning, UnusedOption):
            return usual(*details, **more)
        flags = {option.name: option.opts[0] for option in click.get_current_context().command.params}
        warnings([str(UnusedOption([flags.get(name, name) for name in warning.names], warning.where))])

    python_warnings.simplefilter("always", UnusedOption)
    python_warnings.showwarning = show


def about_fits(*fits: Any, said: Collection[str] = ()) -> None:
    """Their notes and warnings, but for those `said` already."""
    from sealpop.report.words import relaxation, unconverged

    for fit in fits:
        say(*relaxation(fit))
    if fits[0].model is not None:
        notes(fits[0].model.counts.notes)
    notes(dict.fromkeys(note for fit in fits for note in fit.notes))
    warnings(unconverged(fit) for fit in fits if fit.problems)
    warnings(text for text in fits[0].cautions if text not in said)


def comparison(compared: Any) -> None:
    """In full."""
    from sealpop.compare.agreement import SHOWN
    from sealpop.engines import engine_name

    for sentences in filter(None, (compared.needs, compared.findings)):
        say(" ".join(sentences), "\n")
    say(*map(compared.sentence, compared.names), "\n")
    for name, rows in compared.shown[SHOWN].groupby("engine", sort=False):
        say(f"Against {engine_name(compared.reference.engine)}, {engine_name(str(name))}:")
        table(rows.drop(columns="engine"), compared.model)
    if compared.control:
        say(f"On {compared.control.reference.posterior.regions[0]} alone:", compared.control.sentence("liu-west"))
    if compared.has_bias_panel:
        say(f"Kernel smoothing on {compared.bias.reference.posterior.regions[0]} alone:", *compared.bias.findings)
    notes(compared.notes)
    about_fits(*compared.fits.values(), said=compared.model.warnings() if compared.model else ())


def result(computed: Any, more: Callable[[], None] | None = None) -> None:
    """As it shows itself, with anything `more` after its table."""
    sentences, shown, model, its_notes, problems = computed.shown_as()
    say(*sentences, "\n")
    if len(shown):
        table(shown, model)
    if more:
        more()
    notes(its_notes)
    warnings(problems)
    report(computed)


def report(result: Any) -> None:
    if result.as_read:
        click.echo(result.as_read)
    click.echo(f"Report: {Path(click.get_current_context().meta['out']) / 'report.html'}")
