"""The command that sets each engine's error against its cost."""

from typing import Any

import click

import sealpop
from sealpop.cli import options as shared
from sealpop.cli import printing


def _efforts(context: click.Context, parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, Any] | None:
    efforts: dict[str, list[int]] = {}
    for pair in pairs:
        name, _, text = pair.rpartition("=")
        if not name:
            raise click.BadParameter(f"write {pair!r} as ENGINE=A,B, such as liu-west=10000,100000.")
        efforts.setdefault(name.strip(), []).extend(shared.listed(int)(context, parameter, text))
    return efforts or None


@click.command()
@shared.model_name
@click.option("--engines", metavar="A,B", callback=shared.listed(str), help="[default: exact,nuts,liu-west]")
@click.option(
    "--effort", "efforts", metavar="ENGINE=A,B", multiple=True, callback=_efforts, help="Its efforts; repeatable."
)
@click.option("--replicates", type=int, help="Independent fits at each effort. [default: 8]")
@click.option("--simulated", is_flag=True, default=None, help="Use data simulated from the posterior.")
@click.option("--reference-ess", type=int, help="Of the exact fit that errors are measured from. [default: 10000]")
@shared.algorithm
@shared.fitting
def efficiency(**options: Any) -> None:
    """Set each engine's error against its processor time, split into bias and noise.

    Each engine runs at three efforts. Here --ess and --particles set the highest of them.

    \b
    Example:
      sealpop efficiency gompertz --engines exact,pmmh,enkf
    """
    options = shared.given(options)
    result = sealpop.efficiency(progress=True, **options)
    printing.result(result, result.overall, options)


COMMANDS = (efficiency,)
