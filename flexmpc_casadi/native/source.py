"""A whole program as C99: a struct of its state and one static function per entry point."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import resources

import casadi as ca

from ..program.layout import VECTOR, Program
from ..program.state import Field, Flow, Place, State
from ..program.statements import (
    Backward,
    Body,
    Call,
    If,
    Kernel,
    Longer,
    Once,
    Opaque,
    Pick,
    ReadClock,
    Repeat,
    Routine,
    Scatter,
    Statement,
    Store,
    Suspend,
    Sweep,
    bodies,
    walk,
)
from .casadi_code import ForeignWriter
from .matrix_code import MatrixWriter, Product
from .scalar_code import scalar_statements


@dataclass(frozen=True)
class Source:
    """`code` defines ``static void <entry>_program(program_state *w)``.

    It needs math.h, string.h and READ_CLOCK(). The struct has `scratch` doubles after the program's fields.
    """

    code: str
    scratch: int


def template(name: str) -> str:
    """The text of a file in `templates`."""
    return resources.files(__package__).joinpath("templates", name).read_text(encoding="utf-8")


def program_source(program: Program, entries: Iterable[str], has_host: bool = False) -> Source:
    """C for the given entry points. Nothing that a user typed enters it."""
    writer = _ProgramWriter(program, has_host)
    for entry in entries:
        writer.define(f"{entry}_program", writer.statements(program.entries[entry]))
    groups = [line for group in program.groups for line in writer.declaration(group)]
    scratch, gap = max(writer.scratch, writer.foreign.scratch), -(program.size + 1) % VECTOR
    groups += [f"double before_scratch[{gap}];"] * bool(gap)
    struct = [
        "typedef struct {",
        *_indented([*groups, "double further_stages;", f"double scratch[{scratch}];"]),
        "} program_state;",
    ]
    products = [product.definition for product in sorted(writer.products)]
    parts = [*writer.foreign.code(), template("runtime.c"), *products, "\n".join(struct), *writer.functions]
    return Source("\n\n".join(parts), gap + 1 + scratch)


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" for line in lines]


class _ProgramWriter:
    def __init__(self, program: Program, has_host: bool) -> None:
        self.program, self.layout, self.has_host = program, program.layout, has_host
        everything = list(walk([statement for body in program.entries.values() for statement in body]))
        in_routines = walk([statement for statement in everything if isinstance(statement, Routine)])
        self.hot = {inner.kernel for inner in in_routines if isinstance(inner, Sweep)}
        self.on_further_stages = {
            inner for outer in everything if isinstance(outer, Longer) for inner in walk(outer.body)
        }
        self.functions: list[str] = []
        self.products: set[Product] = set()
        self.names: dict[object, str] = {}
        # Of the fields that have been declared so far.
        self.end = 0
        self.scratch, self.foreign = 1, ForeignWriter()

    def define(self, name: str, lines: list[str], parameters: str = "program_state *restrict w") -> None:
        unused = [word for word in re.findall(r"(\w+)(?:,|$)", parameters) if not _mentions(lines, word)]
        body = _indented([*(f"(void){word};" for word in unused), *lines])
        self.functions.append("\n".join([f"static void {name}({parameters}) {{", *body, "}"]))

    def declaration(self, group: type[State]) -> list[str]:
        members = []
        for field in filter(self.layout.size, group.fields):
            count = "" if field.per == "once" else f"[{self.program.capacity(field)}]"
            offset = self.program.offsets[field]
            members += [f"double before_{field.name}[{offset - self.end}];"] * (offset > self.end)
            members.append(f"double {field.name}{count}[{self.layout.size(field)}];")
            self.end = offset + self.layout.size(field) * self.program.capacity(field)
        return ["struct {", *_indented(members), f"}} {group.label};"] if members else []

    def statements(self, body: Body) -> list[str]:
        return [line for statement in body for line in self._statement(statement)]

    def _block(self, head: str, body: Body) -> list[str]:
        return [f"{head} {{", *_indented(self.statements(body)), "}"]

    def _statement(self, statement: Statement) -> list[str]:
        match statement:
            case Once() | Sweep():
                return self._call(statement)
            case If(condition, body, otherwise):
                rest = self._block("else", otherwise) if otherwise else []
                return [*self._block(f"if ({_member(condition)}[0] != 0)", body), *rest]
            case Repeat(most, body):
                return self._block(
                    f"for (int left = {most}; left && {_member(Flow.exit)}[0] == 0; --left)", body
                )
            case Call():
                return self._procedure(statement)
            case Suspend(request):
                return [f"{_member(Flow.exit)}[0] = {request:d};"] * self.has_host
            case Longer():
                return self._longer(statement)
            case Opaque(body):
                return self.statements(body)
            case Routine():
                return self._routine(statement)
            case Store(target, source):
                size = f"sizeof(double) * {self.layout.size(source)} * (size_t)({self._stages(statement)})"
                return [f"memcpy({_member(target)}, {_member(source)}, {size});"]
            case ReadClock(target):
                return [f"{_member(target)}[0] = READ_CLOCK();"]
        assert isinstance(statement, Pick)
        return self._pick(statement)

    def _call(self, statement: Once | Sweep) -> list[str]:
        kernel = statement.kernel
        if not kernel.writes:
            return []
        if statement not in self.names:
            if isinstance(statement, Sweep):
                lines = self._sweep(statement)
            else:
                lines = self._arithmetic(kernel, [*map(_whole, kernel.reads)], [*map(_whole, kernel.writes)])
            self.define(self._name(statement, kernel.function.name()), lines)
        return [f"{self.names[statement]}(w);"]

    def _procedure(self, call: Call) -> list[str]:
        if len(call.body) < 2 and not any(map(bodies, call.body)):
            return self.statements(call.body)
        if call not in self.names:
            lines = self.statements(call.body)
            self.define(self._name(call, call.name), lines, "program_state *w")
        return [f"{self.names[call]}(w);"]

    def _routine(self, routine: Routine) -> list[str]:
        if routine.templates not in self.names:
            self.names[routine.templates] = routine.function
            for name, body in routine.calls.items():
                self.define(name, self.statements(body), "program_state *w")
            numbers = "\n".join(f"#define {name} {value:d}" for name, value in routine.numbers.items())
            self.functions += [numbers, *map(template, routine.templates)]
        return [f"{routine.function}(w);"]

    def _stages(self, statement: Statement) -> str:
        further = " + (int)w->further_stages" if statement in self.on_further_stages else ""
        return f"{self.layout.counts['stage']}{further}"

    def _pick(self, pick: Pick) -> list[str]:
        if not (size := self.layout.size(pick.target)):
            return []
        # The offset may come from a memory that the user has passed in.
        last = self.layout.pick_count(pick) - 1
        stage = f"(int)smaller(stage + larger({_member(pick.offset)}[0], 0), {last})"
        count = self._stages(pick) if pick.target.per == "stage" else 1
        entry = f"[{stage} * {size} + i]" if pick.source.per == "once" else f"[{stage}][i]"
        target, source = f"{self._address(pick.target)}[i]", f"{_member(pick.source)}{entry}"
        return [
            f"for (int stage = 0; stage < {count}; ++stage)",
            f"  for (int i = 0; i < {size}; ++i)",
            f"    {source} += {target}, {target} = 0;"
            if isinstance(pick, Scatter)
            else f"    {target} = {source};",
        ]

    def _longer(self, longer: Longer) -> list[str]:
        stages = self.layout.counts["stage"]
        holding = [
            f"  for (int i = 0; i < {size}; ++i) {name}[stage][i] = {name}[{stages - 1}][i];"
            for field, name in zip(longer.extended, map(_member, longer.extended), strict=True)
            if (size := self.layout.size(field)) and field in self.program.capacities
        ]
        lines = [
            f"static const int counts[] = {{{', '.join(map(str, longer.counts))}}};",
            f"const int count = counts[(int){_member(longer.selector)}[0]];",
            f"for (int stage = {stages}; stage < count; ++stage) {{",
            *holding,
            "}",
            f"w->further_stages = count - {stages};",
            *self.statements(longer.body),
            "w->further_stages = 0;",
        ]
        return ["{", *_indented(lines), "}"]

    def _name(self, key: object, stem: str) -> str:
        taken = sum(name.rpartition("_")[0] == stem for name in self.names.values())
        self.names[key] = f"{stem}_{taken}"
        return self.names[key]

    def _sweep(self, sweep: Sweep) -> list[str]:
        kernel, size = sweep.kernel, self.layout.size
        # Local copies of small carried values let the compiler keep them in machine registers.
        local = {f: f"{f.group.label}_{f.name}" for f in kernel.writes if f.per == "once" and size(f) <= 16}
        inputs, outputs = (
            [local.get(field) or self._address(field) for field in fields]
            for fields in (kernel.reads, kernel.writes)
        )
        is_backward = isinstance(sweep, Backward)
        order = "stages - 1; stage >= 0; --stage" if is_backward else "0; stage < stages; ++stage"
        arithmetic = self._arithmetic(kernel, inputs, outputs)
        copies = [(f"for (int i = 0; i < {size(f)}; ++i)", name, _member(f)) for f, name in local.items()]
        return [
            f"const int stages = {self._stages(sweep)};",
            *(f"double {name}[{size(f)}];" for f, name in local.items()),
            *(f"{loop} {name}[i] = {member}[i];" for loop, name, member in copies),
            f"for (int stage = {order}) {{",
            *(["  const double place[1] = {(double)stage};"] if _mentions(arithmetic, "place") else []),
            *_indented(arithmetic),
            "}",
            *(f"{loop} {member}[i] = {name}[i];" for loop, name, member in copies),
        ]

    def _address(self, field: Field) -> str:
        """Of what the stage sees of the field."""
        if field is Place.index:
            return "place"
        if field.per == "mode":
            mode = f"(int){_member(self.layout.mode)}[stage][0]" if self.layout.count(field) > 1 else 0
            return f"{_member(field)}[{mode}]"
        return f"{_member(field)}{'[stage]' if field.per == 'stage' else ''}"

    def _arithmetic(self, kernel: Kernel, inputs: list[str], outputs: list[str]) -> list[str]:
        function = kernel.function
        if not kernel.has_plain_operations:
            return self.foreign.statements(function, inputs, outputs)
        if function.is_a("SXFunction"):
            return scalar_statements(function, inputs, outputs)
        writer = MatrixWriter(self._helper, kernel in self.hot)
        lines = writer.statements(function, inputs, outputs)
        self.scratch = max(self.scratch, writer.scratch)
        self.products |= writer.products
        return lines

    def _helper(self, function: ca.Function) -> str:
        """The name of the C function for one that a kernel calls."""
        function = function if function.is_a("SXFunction") else function.expand()
        key = function.serialize()
        if key not in self.names:
            inputs = [f"in{i}" for i in range(function.n_in())]
            outputs = [f"out{i}" for i in range(function.n_out())]
            parameters = [f"const double *{name}" for name in inputs] + [
                f"double *{name}" for name in outputs
            ]
            lines = scalar_statements(function, inputs, outputs)
            self.define(self._name(key, function.name()), lines, ", ".join(parameters))
        return self.names[key]


def _member(field: Field) -> str:
    return f"w->{field.group.label}.{field.name}"


def _whole(field: Field) -> str:
    """The address of all its matrices."""
    return _member(field) if field.per == "once" else f"((double *){_member(field)})"


def _mentions(lines: list[str], word: str) -> bool:
    return re.search(rf"\b{word}\b", "\n".join(lines)) is not None
