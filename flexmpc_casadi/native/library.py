"""A program compiled and loaded into this process."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Mapping
from functools import partial
from string import Template

from ..model.validation import Array
from ..program.layout import Program
from ..program.machine import Action
from ..program.memory import Memory
from ..program.state import Field
from ..program.statements import Routine, walk
from .builtins import Builtins
from .cache import load_library
from .plant import CompiledSteps
from .source import Source, program_source, template

# Seconds of a closed loop between two looks at the keyboard.
_PATIENCE = 0.1


class _Channel(ctypes.Structure):
    _fields_ = (
        ("array", ctypes.c_void_p),
        *((name, ctypes.c_int64) for name in ("offset", "size", "count", "step_stride", "piece_stride")),
    )


def optimisation(program: Program) -> tuple[str, ...]:
    """The compiler's options. Generated code has its own vector operations, and if it is all scalar
    statements, -O2 doubles the time to compile it and gains nothing."""
    statements = walk([statement for body in program.entries.values() for statement in body])
    is_plain = program.layout.scalar_code and not any(isinstance(each, Routine) for each in statements)
    return "-O1" if is_plain else "-O2", "-fno-tree-vectorize"


def library_source(program: Program) -> Source:
    """A C file that exports ``<entry>_entry`` for each entry point, ``closed_loop`` and the builtins."""
    source = program_source(program, program.entries, has_host=True)
    entries = "\n".join(
        f"EXPORTED void {name}_entry(program_state *w) {{ {name}_program(w); }}" for name in program.entries
    )
    code = Template(template("library.c")).substitute(
        program=source.code, entries=entries, builtins=template("builtins.c")
    )
    return Source(code, source.scratch)


class Library:
    """The entry points of a program as machine code. Calls release the interpreter lock."""

    def __init__(self, program: Program) -> None:
        source = library_source(program)
        self.scratch = source.scratch
        self._library = load_library(source.code, optimisation(program))
        self._library.closed_loop.restype = ctypes.c_int64
        self.builtins = Builtins(self._library)

    def entry(self, name: str, memory: Memory) -> Action:
        """The entry point `name`, bound to `memory`."""
        function = self._library[f"{name}_entry"]
        function.restype = None
        return partial(function, ctypes.byref(ctypes.c_double.from_buffer(memory.flat)))  # type: ignore[arg-type]

    def closed_loop(
        self,
        memory: Memory,
        feeds: Mapping[Field, Array],
        records: Mapping[Field, Array],
        plant: CompiledSteps | None,
    ) -> Callable[[int, int], int]:
        """A function that runs steps in [start, end) and returns the first one that it did not finish.

        Row k of each feed goes into its field before step k; row k of each record is filled,
        from its field onwards, after it. Rows have shape (pieces, size), contiguous in size.
        Without a `plant` the program's linear one moves. The caller keeps all these alive.
        """

        def channels(arrays: Mapping[Field, Array]) -> tuple[ctypes.Array[_Channel], ctypes.c_int64]:
            table = [
                _Channel(
                    array.ctypes.data,
                    memory.offset(field),
                    array.shape[2],
                    array.shape[1],
                    array.strides[0] // array.itemsize,
                    array.strides[1] // array.itemsize,
                )
                for field, array in arrays.items()
            ]
            return (_Channel * len(table))(*table), ctypes.c_int64(len(table))

        state = ctypes.c_void_p(memory.flat.ctypes.data)
        steps = ctypes.c_void_p(plant.table.ctypes.data if plant else None)
        rest = (ctypes.c_double(_PATIENCE), steps, *channels(feeds), *channels(records))
        return lambda start, end: self._library.closed_loop(
            state, ctypes.c_int64(start), ctypes.c_int64(end), *rest
        )
