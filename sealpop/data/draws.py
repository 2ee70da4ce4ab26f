"""A table of posterior draws as columns, in the layouts that R, JAGS, NIMBLE and CmdStan write."""

import glob
import io
import itertools
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sealpop import limits
from sealpop.data.cells import Cell, Numbers
from sealpop.data.grids import OLD_WORKBOOK, ZIP, Row, decode, grids, note_ignored, read_bytes, spelt, text_grids
from sealpop.data.table import Table, best_table, is_text, name_key
from sealpop.errors import InputError

# The common reader works out the layout from this many rows, and pandas then reads the rest quickly.
OPENING_DRAWS = 30
WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "infinity": np.inf, "-inf": -np.inf, "-infinity": -np.inf}
FRACTION_FIRST = re.compile(r"\s*([-+]\d|\d*\.\d|\d+,\d+\s*([;\t ]|$))")
CHAIN_NUMBER = r"[ _.-]?\d*"
CODA_INDEX = re.compile(r"(?P<before>.*)index(?P<after>.*)\.txt", re.I)
CHAIN_PREFIX = re.compile(r"(?i:chain)[ _:.]?(\d+)[._:](.+)|X?(\d+)\.(\D.*)")


@dataclass(frozen=True, eq=False)
class DrawTable:
    """Columns by heading: floats, with the text of any cell that is not a number. `rows` are those of the source."""

    source: str
    frame: pd.DataFrame
    notes: list[str]
    rows: list[int] = field(default_factory=list)

    def error(self, name: str, draw: int, complaint: str) -> InputError:
        row = f"row {self.rows[draw]}, " if self.rows else ""
        value = self.frame[name].iloc[draw]
        text = "NA" if pd.isna(value) else str(value)
        return InputError(f"{self.source}, {row}draw {draw + 1}, {name}: {text!r} {complaint}.")

    def finite(self, name: str, also: float = 0.0) -> np.ndarray:
        """A column that must be numbers throughout. `also` is an infinity to let through."""
        values = pd.to_numeric(self.frame[name], errors="coerce").to_numpy(dtype=float)
        if len(bad := np.flatnonzero(~np.isfinite(values) & (values != also))):
            raise self.error(name, int(bad[0]), "is not a finite number")
        return values


def read_draw_table(source: str | Path | pd.DataFrame, **reading: Any) -> DrawTable:
    """A row for each draw, from a DataFrame, a file, or a folder or wildcard with a file for each chain."""
    if isinstance(source, pd.DataFrame):
        table = from_frame(source, "The DataFrame", reading.get("decimal"))
    elif Path(source).is_dir() or (not Path(source).exists() and "*" in str(source)):
        table = _chain_files(Path(source), reading)
    elif CODA_INDEX.fullmatch(Path(source).name):
        table = _coda_files(Path(source), reading)
    else:
        table = _file(Path(source), **reading)
    return _stacked(_widened(table))


def from_frame(frame: pd.DataFrame, source: str, decimal: str | None = None) -> DrawTable:
    frame = frame.reset_index([name for name in frame.index.names if name is not None and name not in frame])
    columns: dict[str, Any] = {}
    for heading, values in frame.items():
        if (name := _heading(heading)) in columns:
            raise InputError(f"{source}: {name!r} heads two columns. Give each a name of its own.")
        if values.dtype.kind in "biuf":
            columns[name] = values.to_numpy(dtype=float, na_value=np.nan)
        else:
            cells = [Cell(spelt(x), source, row, name, not isinstance(x, str)) for row, x in enumerate(values, 2)]
            columns[name] = _values(cells, Numbers(cells, "", [], decimal))
    return DrawTable(source, pd.DataFrame(columns), [])


def _heading(heading: Any) -> str:
    """ArviZ's DataFrames are headed ("posterior", "chi[0]", 0), or ("chi", "Orkney")."""
    if not isinstance(heading, tuple):
        return str(heading).strip()
    name, *indices = (str(part) for part in heading if part not in ("posterior", "sample_stats", ""))
    return name if "[" in name or not indices else f"{name}[{','.join(indices)}]"


def _rank(row: Row) -> int:
    return 2 if is_text(row) and not row[0].text.startswith("#") else int(is_text(row))


def _file(path: Path, encoding: str | None = None, sheet: str | None = None, decimal: str | None = None) -> DrawTable:
    data, source, notes = read_bytes(path, limits.DRAWS_BYTES), str(path), list[str]()
    if data.startswith((ZIP, OLD_WORKBOOK)):
        return from_table(best_table(grids(path, notes, encoding, sheet), _rank, source, notes, decimal, True))
    note_ignored(notes, f"{source} is not a workbook", sheet=sheet)
    lines = _without_warmup(decode(data, source, notes, encoding).split("\n"), notes)
    filled = [number for number, line in enumerate(lines, 1) if line.strip() and not line.startswith("#")]
    # A fraction without quotes is no row name, but the sign of a row with more cells than headings.
    row_names = not any(FRACTION_FIRST.match(lines[number - 1]) for number in filled[1:OPENING_DRAWS])

    def read(lines: list[str]) -> Table:
        return best_table(text_grids("\n".join(lines), source), _rank, source, list(notes), decimal, row_names)

    if len(filled) <= OPENING_DRAWS:
        return from_table(read(lines))
    layout = read(lines[: filled[OPENING_DRAWS]])
    opening, mark = from_table(layout), _numbers(layout).mark
    rows = [number for number in filled if number >= opening.rows[0]]
    frame = _in_bulk([lines[number - 1] for number in rows], layout, mark)
    if frame is not None:
        frame = frame.loc[:, [bool(column.name) for column in layout.columns]].set_axis(opening.frame.columns, axis=1)
        numbers = opening.frame.select_dtypes("number")
        plain = all(frame[name].dtype.kind in "biuf" for name in numbers) and np.allclose(
            frame[numbers.columns][: len(numbers)].astype(float), numbers, rtol=1e-9, atol=0, equal_nan=True
        )
        if plain or frame.size > limits.CELLS:
            return DrawTable(source, from_frame(frame, source, mark).frame, opening.notes, rows)
    return from_table(read(lines))


def _in_bulk(lines: list[str], layout: Table, mark: str) -> pd.DataFrame | None:
    delimiter, width = None if layout.delimiter.startswith(" ") else layout.delimiter, len(layout.columns)
    options: dict[str, Any] = {"header": None, "skipinitialspace": True, "low_memory": False}
    try:
        frame = pd.read_csv(io.BytesIO("\n".join(lines).encode()), sep=delimiter or r"\s+", decimal=mark, **options)
    except ValueError:
        return None
    frame = frame if frame.shape[1] == width else frame.dropna(axis=1, how="all")
    if frame.shape != (len(lines), width) or frame.isna().all(axis=1).any():
        return None
    # pandas pads a short row, whose cells may then be under the wrong headings.
    short = any(len(lines[row].split(delimiter)) < width for row in np.flatnonzero(frame.iloc[:, -1].isna()))
    return None if short else frame


def _without_warmup(lines: list[str], notes: list[str]) -> list[str]:
    """CmdStan writes any saved warm-up between its headings and this comment. Lines keep their numbers."""
    end = next((index for index, line in enumerate(lines) if line.startswith("# Adaptation terminated")), 0)
    if warmup := [index for index in range(end) if re.match(r"[-+\d]", lines[index])]:
        notes.append(f"The {len(warmup):,} warm-up draws are left out.")
        lines[warmup[0] : end] = [""] * (end - warmup[0])
    return lines


def from_table(table: Table) -> DrawTable:
    """Its named columns. The nameless hold row names."""
    numbers, columns = _numbers(table), dict[str, Any]()
    for column in (column for column in table.columns if column.name):
        if column.name in columns:
            raise column.heading.error("heads two columns. Give each a name of its own")
        columns[column.name] = _values(column.cells, numbers)
    if not columns:
        raise InputError(f"{table.source} has no headings. Head each column with the name of its quantity.")
    if not all(column.name for column in table.columns[1:]):
        table.notes.append("Columns without a heading are not used.")
    return DrawTable(table.source, pd.DataFrame(columns), table.notes, [cell.row for cell in table.columns[0].cells])


def _numbers(table: Table) -> Numbers:
    """Draws have any number of decimals, so three of them need no remark. A mark that is read as thousands does."""
    cells = [cell for column in table.columns if column.name for cell in column.cells]
    numbers = Numbers(cells, table.delimiter, [], table.decimal)
    thousands = "," if numbers.mark == "." else "."
    for cell in [cell for cell in cells if thousands in cell.text and not cell.typed and numbers.read(cell)][:1]:
        table.notes.append(f"Numbers such as {cell.text!r} (row {cell.row}) were read as {numbers.read(cell):.10g}.")
    return numbers


def _values(cells: list[Cell], numbers: Numbers) -> list[float | str]:
    words = (np.nan if c.missing else WORDS.get(c.plain.casefold().removeprefix("+"), c.text) for c in cells)
    return [word if number is None else number for number, word in zip(map(numbers.read, cells), words, strict=True)]


def _chain_files(pattern: Path, reading: dict[str, Any]) -> DrawTable:
    paths = sorted(pattern.glob("*.csv") if pattern.is_dir() else map(Path, glob.glob(str(pattern))))
    if not paths:
        raise InputError(f"There are no CSV files of draws in {pattern}.")
    tables = [_file(path, **reading) for path in paths]
    for table in tables:
        if list(table.frame) != list(tables[0].frame) or any(name_key(name) == "chain" for name in table.frame):
            raise InputError(f"{table.source} is not one more chain with the columns of {tables[0].source}.")
    frame = pd.concat([table.frame.assign(chain=index) for index, table in enumerate(tables)], ignore_index=True)
    notes = [f"Each of its {len(paths)} files is a chain.", *(note for table in tables for note in table.notes)]
    return DrawTable(str(pattern), frame, notes)


def _coda_chains(index: Path, notes: list[str]) -> list[Path]:
    """The chains that are named after this index, and not after another run's in the same folder."""

    def chains_of(path: Path, number: str) -> set[Path]:
        name = CODA_INDEX.fullmatch(path.name)
        before, after = (re.escape(name[part]) if name else "/" for part in ("before", "after"))
        pattern = rf"{before}chain({number}{after}|{after}{number})\.txt"
        return {other for other in beside if re.fullmatch(pattern, other.name, re.I)}

    beside = list(index.parent.glob("*"))
    # The longer name is the more particular: CODAchain2.txt goes with CODAindex2.txt, if there is one.
    others = [path for path in beside if len(path.name) > len(index.name) and CODA_INDEX.fullmatch(path.name)]
    alike = chains_of(index, ".*").difference(*(chains_of(path, CHAIN_NUMBER) for path in others))
    chains = alike & chains_of(index, CHAIN_NUMBER) or alike
    if unused := sorted(path.name for path in chains_of(index, ".*") - chains):
        notes.append(f"Not read, as their names are not those of this run's chains: {', '.join(unused)}.")
    return sorted(chains)


def _coda_files(index: Path, reading: dict[str, Any]) -> DrawTable:
    """JAGS and BUGS list each quantity's first and last line in an index, and write a long file for each chain."""
    notes: list[str] = []
    lines = decode(read_bytes(index, limits.DRAWS_BYTES), str(index), [], reading.get("encoding")).split("\n")
    entries = [line.rsplit(maxsplit=2) for line in lines if line.strip()]
    if not entries or not all(len(entry) == 3 and entry[2].isdigit() for entry in entries):
        return _file(index, **reading)
    try:
        chains = {path: np.loadtxt(path, ndmin=2)[:, 1] for path in _coda_chains(index, notes)}
        last, lengths = max(int(end) for *_, end in entries), {len(values) for values in chains.values()}
        # An index may have been cut down to some quantities, but a run's chains are all of one length.
        for path, values in chains.items():
            if len(values) < last or (len(lengths) > 1 and len(values) > last):
                raise InputError(
                    f"{path} has {len(values):,} lines, and {index.name} describes {last:,}. If it is from another "
                    "run, move it to another folder."
                )
        spans = {name: slice(int(start) - 1, int(end)) for name, start, end in entries}
        columns = [{name: values[span] for name, span in spans.items()} for values in chains.values()]
        frames = [pd.DataFrame(chain | {"chain": number}) for number, chain in enumerate(columns)]
        return DrawTable(str(index), pd.concat(frames, ignore_index=True), notes)
    except InputError:
        raise
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"{index} needs CODA files of chains beside it, which match it ({error}).") from None


def _widened(table: DrawTable) -> DrawTable:
    """ggmcmc and tidybayes give a row for each quantity in each draw."""
    keys = {name_key(name): name for name in table.frame}
    quantity = keys.get("parameter") or keys.get("variable")
    if quantity is None or "value" not in keys or table.frame[quantity].dtype.kind == "f":
        return table
    frame = table.frame.assign(**{keys["value"]: table.finite(keys["value"])})
    within = [name for name in frame if name not in (quantity, keys["value"])]
    frame["#"] = frame.groupby([*within, quantity], dropna=False).cumcount()
    wide = frame.pivot(index=[*within, "#"], columns=quantity, values=keys["value"])
    return DrawTable(table.source, wide.reset_index().drop(columns="#"), table.notes)


def _stacked(table: DrawTable) -> DrawTable:
    """NIMBLE's list of chains becomes columns chain1.x, chain2.x in a data frame, and an array's become X1.x."""
    chains: dict[str, dict[str, str]] = {}
    for name in table.frame:
        if match := CHAIN_PREFIX.fullmatch(name):
            chains.setdefault(match[1] or match[3], {})[name] = match[2] or match[4]
    if not chains or sum(map(len, chains.values())) < table.frame.shape[1] - 1:
        return table
    parts = [
        table.frame[list(headings)].rename(columns=headings).assign(chain=chain) for chain, headings in chains.items()
    ]
    return DrawTable(table.source, pd.concat(parts, ignore_index=True), table.notes)


# Draws in ArviZ's layout, from a netCDF file or in memory, as a table.

KEPT_STATISTICS = ("weight", "log_weight", "diverging", "divergent")


def open_tree(path: Path) -> Any:
    import xarray as xr

    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return tree.load()
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def tree_table(tree: Any, source: str) -> DrawTable:
    """`tree` is a DataTree with a posterior group, that group, or its Dataset."""
    groups = getattr(tree, "children", {})
    posterior = groups.get("posterior", tree)
    if "draw" not in posterior.dims or not posterior.data_vars:
        raise InputError(f"{source} has no ArviZ posterior group with chain and draw dimensions.")
    variables = {str(name): variable for name, variable in posterior.data_vars.items()}
    statistics = groups["sample_stats"].data_vars if "sample_stats" in groups else {}
    variables |= {name: statistics[name] for name in KEPT_STATISTICS if name in statistics}
    shape = (posterior.sizes.get("chain", 1), posterior.sizes["draw"])
    columns, notes = {"chain": np.repeat(np.arange(shape[0]), shape[1])}, []
    for name, variable in variables.items():
        variable = variable if "chain" in variable.dims else variable.expand_dims("chain")
        if variable.dtype.kind in "biuf" and (variable.sizes["chain"], variable.sizes.get("draw")) == shape:
            columns |= _labelled(name, variable.transpose("chain", "draw", ...))
        else:
            notes.append(f"{name} is not a number for each draw, and is not used.")
    return DrawTable(source, pd.DataFrame(columns, dtype=float), notes)


def _labelled(name: str, variable: Any) -> dict[str, np.ndarray]:
    dims = variable.dims[2:]
    if "year" in dims and "year" in variable.coords:
        parts = [
            _labelled(f"{name}_{year}".removesuffix(".0"), variable.sel(year=year)) for year in variable["year"].values
        ]
        if "region" in dims:
            parts.append(_labelled(name, variable.sum("region", skipna=False)))
        return {label: values for part in parts for label, values in part.items()}
    values, names = variable.values, [variable[dim].values for dim in dims]
    columns = values.reshape(values.shape[0] * values.shape[1], -1).T
    labels = [f"{name}[{','.join(map(str, index))}]" if dims else name for index in itertools.product(*names)]
    return dict(zip(labels, columns, strict=True))
