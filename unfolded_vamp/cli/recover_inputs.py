"""What `unfolded-vamp recover` reads: A, y, and whatever else its flags name."""

import argparse
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.arrays import (
    MATRIX_NAMES,
    PICTURES,
    ArrayFile,
    Oriented,
    is_counter,
    orient,
)
from unfolded_vamp.files.names import names_a_counter
from unfolded_vamp.files.sheet import Sheet, TextOptions
from unfolded_vamp.files.source import Source, UndecidedError, pick, resolve
from unfolded_vamp.files.table import Table

_Y_NAMES = ("y", "b")
_X_NAMES = ("x", "x_true", "x0")


@dataclass
class FileInputs:
    """`lines` tell what was read, and `warnings` what does not match."""

    A: Any
    y: Oriented
    names: list[str] | None
    lines: list[str]
    warnings: list[str] = field(default_factory=list)
    truth: np.ndarray | None = None
    order: Any = field(default_factory=lambda: slice(None))  # of the measurements in their file


def read_inputs(given: argparse.Namespace) -> FileInputs:
    shared = given.y_columns if given.y is None and not given.columns else ()
    first = ArrayFile(given.A, _options(given, "A", columns=given.columns, without=shared))
    if given.y is None and not (first.holds_several() or given.y_columns):
        raise InputError(
            f"{first.path} holds one array: give a second file with y, or name its --y-columns."
        )
    options = _options(given, "y", columns=given.y_columns, gaps=given.missing)
    if given.y:
        second = ArrayFile(given.y, options)
    else:
        second = first.again(options, first.name if given.y_columns else "")
    matrices = first.candidates(MATRIX_NAMES, sparse=not _builds_operator(given))
    sources = _picked(matrices, second.candidates(_Y_NAMES), given)
    for source, name in zip(sources, "Ay", strict=True):
        source.forced = {flag for flag in ("header", "index") if getattr(given, flag) == name}
    matrix, measured = resolve(sources, lambda A, y: _fit(A, y, given))

    A = matrix.values
    if _builds_operator(given):
        from unfolded_vamp.cli.image_inputs import block_by_block, flat_operator

        A = flat_operator(given, A)
    A = A[:, None] if len(A.shape) == 1 and isinstance(sources[0].content, Sheet) else A
    if len(A.shape) not in (2, 3):
        raise InputError(f"A in {first.path} has the shape {A.shape}: give a matrix.")
    M = A.shape[-2]
    sources[1].explain_short_column(measured, M)
    signals_in = given.signals_in or _by_labels(matrix, measured)
    place = f"y in {second.path}"
    if given.blocks:
        y = block_by_block(A, measured.values, place, signals_in)
    elif given.operator and M not in measured.values.shape and measured.values.ndim > 1:
        y = Oriented(np.asarray(A.gathered(measured.values)), False)  # y is on its grid
    else:
        y = orient(measured.values, M, place, signals_in, "--signals-in ")
    y = _without_counters(y, measured, sources[1].variable, place, given)
    lines = [
        source.describe(table) for source, table in zip(sources, (matrix, measured), strict=True)
    ]
    inputs = FileInputs(A, y, None if _builds_operator(given) else matrix.names, lines)
    _match_rows(inputs, matrix, measured)
    _read_truth(inputs, given, second)
    return inputs


def read_beside_y(inputs: FileInputs, file: str, name: str, decimal: str | None) -> np.ndarray:
    """A value for each row of A, for each signal, or for each entry of y."""
    signals = inputs.y.signals
    M = signals.shape[-1]
    values = ArrayFile(file, TextOptions(decimal)).read((name,), M).squeeze()
    values = values.T if values.ndim == 2 and inputs.y.in_columns else values
    if values.shape[-1:] == (M,):
        return values[..., inputs.order]
    return values[..., None] if values.shape == signals.shape[:-1] else values


def _options(given: argparse.Namespace, name: str, **more: Any) -> TextOptions:
    said = {"yes": True, "no": False, name: True}
    return TextOptions(given.decimal, said.get(given.header), said.get(given.index), **more)


def _fit(A: Table, y: Table, given: argparse.Namespace) -> bool:
    shape = y.values.shape
    sides = {"rows": shape[-1:], "columns": shape[:1], None: shape}[given.signals_in]
    return bool(given.operator) or (A.values.shape[-2:] or (0,))[0] in (
        shape if 1 in shape else sides
    )


def _picked(
    matrices: list[Source], signals: list[Source], given: argparse.Namespace
) -> tuple[Source, Source]:
    """Where a file has several variables that could be A, or y, the shapes decide."""

    def go_together(A: Source, y: Source) -> bool:
        tables = [each for each in A.readings() if sum(side > 1 for side in each.values.shape) > 1]
        return any(_fit(table, other, given) for table in tables for other in y.readings())

    A = pick(matrices, lambda A: any(go_together(A, y) for y in signals))
    return A, pick(signals, lambda y: go_together(A, y) and y.has_side(None))


def _without_counters(
    y: Oriented, table: Table, variable: str, place: str, given: argparse.Namespace
) -> Oriented:
    """A signal counts time or samples if it moves in even steps, or is named so and is in order."""
    signals = np.atleast_2d(y.signals)
    if given.y_columns or given.index == "no" or signals.ndim > 2:
        return y
    names = table.names or []
    if len(names) != len(signals) or not (y.in_columns or table.values.ndim == 1):
        names = [variable] * len(signals)
    named = np.array([names_a_counter(name) for name in names])
    pairs = zip(signals, named & (len(signals) > 1), strict=True)
    counters = np.array([is_counter(signal, evenly=not by_name) for signal, by_name in pairs])
    if counters.all() and (table.labels or named.all()):
        raise InputError(
            f"All that is left of {place} counts in even steps, like a time. Name the columns of y "
            "with --y-columns, or pass --index no."
        )
    if counters.all() or not counters.any():
        return y
    kind = ("column" if y.in_columns else "row") + "s" * int(counters.sum() > 1)
    table.notes.append(
        f"set aside {counters.sum()} {kind} of even steps or times; --index no keeps all"
    )
    kept = signals[~counters]
    return Oriented(kept[0], False) if len(kept) == 1 else Oriented(kept, y.in_columns)


def _by_labels(A: Table, y: Table) -> str | None:
    """A square y has its signals in columns if its rows are labelled like those of A."""
    labels = [set(each) for each in y.labels.values()]
    is_square = y.values.ndim == 2 and len(set(y.values.shape)) == 1
    worded = [each for each in A.labels.values() if not each[0].isdigit()]
    return "columns" if is_square and any(set(each) in labels for each in worded) else None


def _match_rows(inputs: FileInputs, A: Table, y: Table) -> None:
    """If both files label their measurements, bring y into the order of A, or say what differs."""
    by_rows = inputs.y.in_columns or y.values.ndim == 1
    theirs = y.labels if by_rows else {"names": y.names or []}
    pairs = [
        (len(set(ours) & set(others)), name.lower() == other.lower(), ours, others)
        for name, ours in A.labels.items()
        for other, others in theirs.items()
        if len(ours) == len(others)
    ]
    if not pairs:
        return
    shared, same_name, ours, others = max(pairs)
    if ours == others or not (shared or same_name or by_rows):
        return
    row = next(k for k, pair in enumerate(zip(ours, others, strict=True)) if pair[0] != pair[1])
    where = f"row {row + 1} is {ours[row]!r} in A and {others[row]!r} in y"
    if shared == len(ours):
        places = {label: k for k, label in enumerate(others)}
        blocks = np.arange(inputs.A.shape[-2]).reshape(-1, len(ours))  # one, without --blocks
        inputs.order = blocks[:, [places[label] for label in ours]].ravel()
        inputs.y = inputs.y._replace(signals=inputs.y.signals[..., inputs.order])
        inputs.warnings.append(
            f"A and y have their row labels in another order: {where}. The rows were matched by "
            "their labels."
        )
    else:
        inputs.warnings.append(
            f"The row labels of A and y differ: {where}. The rows were matched by their position, "
            "so check that the files belong together."
        )


def _read_truth(inputs: FileInputs, given: argparse.Namespace, second: ArrayFile) -> None:
    if not given.truth and (given.y or not second.find(_X_NAMES)):
        return
    N = inputs.A.shape[-1]
    shape = (*inputs.y.signals.shape[:-1], N)
    if given.truth and Path(given.truth).suffix.lower() in PICTURES:
        from unfolded_vamp.cli.image_inputs import true_image

        path = Path(given.truth).expanduser()
        inputs.truth = true_image(path, given.shape, inputs.A, inputs.y.signals)
        return

    def fits(x: Table) -> bool:
        return bool(x.values.size == np.prod(shape))

    options = _options(given, "x")
    file = ArrayFile(given.truth, options) if given.truth else second.again(options)
    try:
        source = pick(file.candidates(_X_NAMES), lambda x: any(map(fits, x.readings())))
        (table,) = resolve([source], fits, insist=False)
    except InputError as error:
        if given.truth:
            raise
        if isinstance(error, UndecidedError):
            inputs.warnings.append(f"The estimate is not scored, since {error} Pass it as --truth.")
        return
    truth = table.values
    if truth.shape[-2:] == given.shape:
        truth = truth.reshape(*truth.shape[:-2], N)
    for candidate in (truth.T, truth) if inputs.y.in_columns else (truth, truth.T):
        if candidate.squeeze().shape == tuple(side for side in shape if side != 1):
            inputs.truth = candidate.reshape(shape)
            inputs.lines.append(source.describe(table))
            return
    if given.truth:
        raise InputError(
            f"The true x in {file.path} has the shape {truth.shape}, and needs {shape}."
        )


def _builds_operator(given: argparse.Namespace) -> bool:
    return bool(given.operator or given.blocks)
