"""Runs as CSV and MATLAB files, for other programs."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..files import PathLike, replacing
from ..model.validation import Array
from .run import Run
from .storage import run_arrays

# A column's title, the rows that it fills, and its values there.
_Column: TypeAlias = tuple[str, tuple[NDArray[np.int64], NDArray[np.generic]]]

_ROWS_PER_BLOCK = 10_000
_FORMULA_SIGNS = ("=", "+", "-", "@")
_SOLVE_COLUMNS = {
    "plan_steps": "plan_steps",
    "solve_time": "solve_times",
    "iterations": "iterations",
    "cost": "costs",
    "status": "statuses",
    "solver": "solvers",
}


def write_csv(run: Run, path: PathLike) -> None:
    """One row per state. Cells with no value, such as the last row's inputs, are empty."""
    titles, columns = zip(*_columns(run), strict=True)
    header = _distinct(map(_as_text, titles))
    # Excel reads UTF-8 only after a byte-order mark, which some other readers trip over.
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    with replacing(path) as file:
        file.write(_csv_lines([header], csv.QUOTE_ALL).encode(encoding))
        for start in range(0, len(run.states), _ROWS_PER_BLOCK):
            stop = min(start + _ROWS_PER_BLOCK, len(run.states))
            cells = [_cells(rows, values, start, stop) for rows, values in columns]
            file.write(_csv_lines(zip(*cells, strict=True), csv.QUOTE_MINIMAL).encode())


def write_mat(run: Run, path: PathLike) -> None:
    """One variable per attribute, and `times`. Vectors are columns, names are cell arrays."""
    from scipy.io import savemat

    variables = run_arrays(run) | {"times": run.times}
    for name, array in variables.items():
        if name.endswith("_names") or name == "reasons":
            variables[name] = array.astype(object)
        elif array.dtype.kind == "i":
            # MATLAB rounds any product with an integer type, solve_instants * dt for one.
            variables[name] = array.astype(float)
    with replacing(path) as file:
        savemat(file, variables, oned_as="column", do_compression=True)


def _columns(run: Run) -> Iterator[_Column]:
    samples = np.arange(len(run.states))
    signals: list[tuple[str, NDArray[np.generic] | None]] = [
        ("k", samples),
        ("time", None if run.dt is None else run.times),
    ]
    signals += zip(run.state_names, run.states.T, strict=True)
    signals += zip(run.input_names, run.inputs.T, strict=True)
    if run.references is not None:
        signals += zip([f"{name}_ref" for name in run.state_names], run.references.T, strict=True)
    signals += [("mode", run.modes), ("lyapunov", run.lyapunov)]
    for title, values in signals:
        if values is not None:
            yield title, (samples[: len(values)], values)
    for title, attribute in _SOLVE_COLUMNS.items():
        yield title, (run.solve_instants, getattr(run, attribute))
    # These come last, so that the columns above have the same places and titles with or without them.
    yield from _output_columns(run)
    yield from _bound_columns(run)
    if run.unexpected_modes is not None:
        yield "unexpected_mode", (samples, np.isin(samples, run.unexpected_modes).astype(np.int64))
    if run.certified is not None:
        yield "certified", (run.solve_instants, run.certified.astype(np.int64))
    if run.why_uncertified is not None:
        has_reason = run.why_uncertified.astype(bool)
        yield "why_uncertified", (run.solve_instants[has_reason], run.why_uncertified[has_reason])


def _output_columns(run: Run) -> Iterator[_Column]:
    names, samples = run.output_names or (), np.arange(len(run.states))
    yield from _table_columns(run.outputs, names, "")
    yield from _table_columns(run.output_references, names, "_ref")
    if run.measurements is not None:
        yield from _table_columns(run.measurements, names, "_measured", empty=np.isnan(run.measurements))
    yield from _table_columns(run.estimates, run.state_names, "_estimate")
    if run.limited_targets is not None:
        yield "target_limited", (samples, np.isin(samples, run.limited_targets).astype(np.int64))


def _bound_columns(run: Run) -> Iterator[_Column]:
    """Only bounds that change with the step. Where there is none, "-inf" would pass for a formula."""
    for names, bounds in (
        (run.state_names, (run.x_min, run.x_max)),
        (run.input_names, (run.u_min, run.u_max)),
        (run.output_names or (), (run.y_min, run.y_max)),
    ):
        for suffix, bound in zip(("_min", "_max"), bounds, strict=True):
            if bound is not None and bound.ndim == 2:
                yield from _table_columns(bound, names, suffix, empty=np.isinf(bound))


def _table_columns(
    table: Array | None, names: tuple[str, ...], suffix: str, empty: NDArray[np.bool_] | None = None
) -> Iterator[_Column]:
    if table is None:
        return
    for column, (name, values) in enumerate(zip(names, table.T, strict=True)):
        rows = np.arange(len(values)) if empty is None else np.flatnonzero(~empty[:, column])
        yield name + suffix, (rows, values[rows])


def _cells(rows: NDArray[np.int64], values: NDArray[np.generic], start: int, stop: int) -> list[str | float]:
    first, last = np.searchsorted(rows, [start, stop])
    filled = values[first:last].tolist()
    cells = np.full(stop - start, "", dtype=object)
    cells[rows[first:last] - start] = list(map(_as_text, filled)) if values.dtype.kind in "UO" else filled
    return cells.tolist()


def _csv_lines(rows: Iterable[Iterable[str | float]], quoting: Literal[0, 1]) -> str:
    text = io.StringIO()
    csv.writer(text, quoting=quoting).writerows(rows)
    return text.getvalue()


def _as_text(name: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the name as a formula."""
    return f"'{name}" if name.lstrip().startswith(_FORMULA_SIGNS) else name


def _distinct(titles: Iterable[str]) -> list[str]:
    """Readers that key by title would lose a state named "time" or "cost"."""
    distinct: list[str] = []
    for title in titles:
        candidate, copy = title, 1
        while candidate in distinct:
            copy += 1
            candidate = f"{title}_{copy}"
        distinct.append(candidate)
    return distinct
