"""Put numbers that are labelled with a system's names, as in pandas, into the system's order.

`aligned` does so at once. A `LabelledPart` is made before it meets a system, and keeps the labels until then.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import ClassVar, Literal, Protocol, TypeAlias, TypeGuard, TypeVar, cast

import numpy as np

from .validation import PLAIN_NUMBERS, Array, Frozen, as_array, as_vector, brief, shallow_copy

# The labels along one axis, with None for one that is no text. Empty if none is.
Axis: TypeAlias = tuple[str | None, ...]
# An Axis for each axis, or a list with the Labels of each entry where those differ. Plain, so they pickle.
Labels: TypeAlias = tuple[Axis, ...] | list["Labels"]
Kind: TypeAlias = Literal["state", "input", "output", "disturbance"]

_Value = TypeVar("_Value")
_Part = TypeVar("_Part", bound="LabelledPart")

# A stack of tables of labelled rows.
_DEEPEST_LIST = 2


class Named(Protocol):
    """A system, or its names with None for those that no label is to match."""

    @property
    def state_names(self) -> Axis: ...

    @property
    def input_names(self) -> Axis: ...

    @property
    def output_names(self) -> Axis: ...

    @property
    def disturbance_names(self) -> Axis: ...


class _Indexer(Protocol):
    def __getitem__(self, key: tuple[slice, list[int]], /) -> object: ...


class _Frame(Protocol):
    """What is read of a Series or a DataFrame."""

    axes: Sequence[Iterable[object]]
    iloc: _Indexer


@dataclass(frozen=True)
class Layout:
    """What the last two axes of an argument run over.

    The rows of a table are steps or samples. A weight is symmetric, so the labels of one axis do for both.
    """

    form: Literal["table", "weight", "matrix"]
    rows: Kind | None
    columns: Kind


PER_STATE, PER_INPUT = Layout("table", None, "state"), Layout("table", None, "input")
STATE_WEIGHT, INPUT_WEIGHT = Layout("weight", "state", "state"), Layout("weight", "input", "input")
TIMES_STATE, TIMES_INPUT = Layout("matrix", None, "state"), Layout("matrix", None, "input")
STATE_MATRIX, INPUT_MATRIX = Layout("matrix", "state", "state"), Layout("matrix", "state", "input")
GAIN = Layout("matrix", "input", "state")
PER_OUTPUT, PER_DISTURBANCE = Layout("table", None, "output"), Layout("table", None, "disturbance")
OUTPUT_WEIGHT = Layout("weight", "output", "output")
OUTPUT_MATRIX = Layout("matrix", "output", "state")
DISTURBANCE_MATRIX = Layout("matrix", "state", "disturbance")


def aligned(value: _Value, name: str, layout: Layout, system: Named) -> _Value | Array:
    """The argument `name` as a new array in the system's order, or itself if it has no labels."""
    if not (labels := labels_of(value)):
        return value
    return _Alignment(name, layout, system).of(as_array(value, name), labels)[0]


def as_state(value: object, name: str, system: Named) -> Array:
    """A vector with one entry per state."""
    return as_vector(aligned(value, name, PER_STATE, system), name, len(system.state_names))


def as_input(value: object, name: str, system: Named) -> Array:
    """A vector with one entry per input."""
    return as_vector(aligned(value, name, PER_INPUT, system), name, len(system.input_names))


def labels_of(value: object, depth: int = _DEEPEST_LIST) -> Labels:
    """Those of a Series or a DataFrame, or of lists of them. Empty if there is no text among them."""
    if value is None or type(value) in (np.ndarray, float, int):
        return ()
    if isinstance(value, (list, tuple)):
        if not _holds_frame(value, depth):
            return ()
        entries = [labels_of(entry, depth - 1) for entry in value]
        if isinstance(first := entries[0], tuple) and entries.count(first) == len(entries):
            return ((), *first) if first else ()
        return entries
    if not is_frame(value):
        return ()
    axes = tuple(map(_texts, value.axes))
    return axes if any(axes) else ()


def with_columns_as_rows(weight: _Value) -> _Value:
    """A DataFrame whose columns are its index in another order, put so that its symmetry can be judged."""
    if type(weight) is not np.ndarray and is_frame(weight) and len(weight.axes) == 2:
        rows, columns = map(_texts, weight.axes)
        if rows != columns and is_permutation(columns, rows):
            return cast(_Value, weight.iloc[:, [columns.index(label) for label in rows]])
    return weight


def is_frame(value: object) -> TypeGuard[_Frame]:
    """Whether it is a Series or a DataFrame, without importing pandas."""
    return hasattr(type(value), "iloc")


def is_permutation(labels: Axis, names: Axis) -> bool:
    return len(labels) == len(names) == len(set(names) - {None}) and set(labels) == set(names)


class LabelledPart(Frozen):
    """A part whose arrays stay in the order given until `aligned_with` names a system."""

    _LAYOUTS: ClassVar[Mapping[str, Layout]]
    # By attribute, the shape in which it was given and its labels. A part without labels has this default.
    _labels: Mapping[str, tuple[tuple[int, ...], Labels]] = {}

    def _take(self, given: Mapping[str, object]) -> None:
        """Check and keep these arguments of the constructor, in a part that no one else holds yet."""
        raise NotImplementedError

    def _keep_labels(self, given: Mapping[str, object]) -> None:
        """Of the arguments behind these attributes, once they have passed their checks."""
        for name, value in given.items():
            if labels := labels_of(value):
                self._set(_labels={**self._labels, name: (np.shape(cast(Array, value)), labels)})

    def _arguments(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}


def aligned_with(part: _Part, system: Named, prefix: str = "") -> _Part:
    """The part in the system's order. The labels move with the numbers, so it can meet another system."""
    if not part._labels:
        return part
    attributes: dict[str, object] = {}
    moved = {}
    for name, (shape, labels) in part._labels.items():
        given = getattr(part, name)
        # Of a polytope, only the matrix runs over states or inputs.
        array, *rest = given if isinstance(given, tuple) else (given,)
        alignment = _Alignment(prefix + name, part._LAYOUTS[name], system)
        ordered, labels = alignment.of(array.reshape(shape), labels)
        ordered = np.ascontiguousarray(ordered).reshape(array.shape)
        ordered.flags.writeable = False
        attributes[name], moved[name] = (ordered, *rest) if rest else ordered, (shape, labels)
    return part._replaced(**attributes, _labels=moved)


def rebuilt(part: _Part, changes: Mapping[str, object], system: Named) -> _Part:
    """A part with some arguments changed. The others keep their labels, and are not checked again."""
    if part._labels:
        unchanged = {name: labels for name, labels in part._labels.items() if name not in changes}
        part = aligned_with(part._replaced(_labels=unchanged), system)
    result = shallow_copy(part)
    result._take(changes)
    return result


class _Alignment:
    """Of one argument with one system."""

    def __init__(self, name: str, layout: Layout, system: Named) -> None:
        self._name, self._layout = name, layout
        self._names = {
            "state": system.state_names,
            "input": system.input_names,
            "output": system.output_names,
            "disturbance": system.disturbance_names,
            None: (),
        }

    def of(self, array: Array, labels: Labels) -> tuple[Array, Labels]:
        """The array and its labels in the system's order."""
        if isinstance(labels, list):
            entries = [self.of(*entry) for entry in zip(array, labels, strict=True)]
            ordered = np.array([entry for entry, _ in entries])
            if self._layout.form == "weight" and not np.array_equal(ordered, array):
                raise ValueError(f"{self._name} has rows with different labels; pass one DataFrame")
            return ordered, [moved for _, moved in entries]
        axes = list(labels)
        for axis, order in self._orders(array.shape, labels).items() if labels else ():
            if order:
                array = array.take(order, axis)
                axes[axis] = tuple(axes[axis][place] for place in order) if axes[axis] else ()
        return array, tuple(axes)

    def _orders(self, shape: tuple[int, ...], labels: tuple[Axis, ...]) -> dict[int, list[int]]:
        """For the last axes, where each name stands. An empty order leaves an axis as it is."""
        form, rows, columns = self._layout.form, self._layout.rows, self._layout.columns
        if not self._names[columns]:
            return {}
        if rows and len(self._names[columns]) == 1:
            columns = rows
            rows = None
        if len(shape) == 1 or 1 in shape[-2:]:
            axis = -2 if len(shape) > 1 and shape[-1] == 1 and shape[-2] > 1 else -1
            return {axis: self._order(labels[axis], columns)}
        of_rows, of_columns = labels[-2:]
        if rows != columns and (form == "table" or rows):
            self._refuse_transposed(of_rows, rows, of_columns, columns)
        orders = {-2: self._order(of_rows, rows), -1: self._order(of_columns, columns)}
        if rows != columns or not any(orders.values()):
            return orders
        has_both = self._holds_name(of_rows, rows) and self._holds_name(of_columns, columns)
        if form == "weight" and not has_both and shape[-2] == shape[-1]:
            return dict.fromkeys(orders, orders[-2] or orders[-1])
        if not has_both or (form == "weight" and orders[-2] != orders[-1]):
            raise ValueError(
                f"{self._name} has the {columns} names in another order on one axis only, which leaves the "
                "order of the other open; label both its rows and its columns with them"
            )
        return orders

    def _order(self, labels: Axis, kind: Kind | None) -> list[int]:
        names = self._names[kind]
        # One name has no order, and a flat argument then runs over something else, such as time.
        if len(names) == 1 or not self._holds_name(labels, kind):
            return []
        if len(labels) == len(names) and all(
            label == name or label not in names for label, name in zip(labels, names, strict=True)
        ):
            return []
        if is_permutation(labels, names):
            return [labels.index(name) for name in names]
        faults = {
            "lack": [name for name in names if name not in labels],
            "repeat": [name for name in dict.fromkeys(names) if labels.count(name) > 1],
            "add": [label for label in labels if label not in names],
        }
        found = " and ".join(f"{verb} {brief(which)}" for verb, which in faults.items() if which)
        raise ValueError(
            f"{self._name} has labels that name some {kind}s but {found}; give each of "
            f"{brief(list(names))} once, or pass .to_numpy() to have it read by position"
        )

    def _refuse_transposed(self, of_rows: Axis, rows: Kind | None, of_columns: Axis, columns: Kind) -> None:
        if len(self._names[columns]) == 1 or self._holds_name(of_columns, columns):
            return
        if not self._holds_name(of_rows, rows) and (
            is_permutation(of_rows, self._names[columns])
            or (rows and is_permutation(of_columns, self._names[rows]))
        ):
            raise ValueError(
                f"{self._name} must have one column per {columns}, but by its labels it is transposed; "
                "pass its .T"
            )

    def _holds_name(self, labels: Axis, kind: Kind | None) -> bool:
        return not (set(self._names[kind]) - {None}).isdisjoint(labels)


def _holds_frame(entries: Sequence[object], depth: int) -> bool:
    """Looks at types only, since a long table may come as lists."""
    for _ in range(depth):
        kinds = set(map(type, entries))
        if kinds <= PLAIN_NUMBERS:
            break
        if any(hasattr(kind, "iloc") for kind in kinds):
            return True
        entries = list(chain.from_iterable(entry for entry in entries if isinstance(entry, list | tuple)))
    return False


def _texts(index: Iterable[object]) -> Axis:
    # An index of numbers or times can be long, and holds no names.
    if getattr(getattr(index, "dtype", None), "kind", "O") in "biufmM":
        return ()
    labels = tuple(str(label) if isinstance(label, str) else None for label in index)
    return labels if labels.count(None) < len(labels) else ()
