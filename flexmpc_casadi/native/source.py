"""A whole program as C99: a struct of its registers and one static function per entry point."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import resources

import casadi as ca

from ..program.language import (
    Kernel,
    Once,
    Opaque,
    Pick,
    Program,
    ReadClock,
    Register,
    Statement,
    Sweep,
    When,
    While,
)
from .matrix_code import MatrixWriter
from .scalar_code import scalar_statements


@dataclass(frozen=True)
class Source:
    """`code` defines ``static void <entry>_program(registers *w)``; it needs math.h and READ_CLOCK()."""

    code: str
    scratch: int


def template(name: str) -> str:
    """The text of a file in `templates`."""
    return resources.files(__package__).joinpath("templates", name).read_text(encoding="utf-8")


def program_source(program: Program, entries: Iterable[str]) -> Source:
    """C for the given entry points. Nothing that a user typed enters it."""
    writer = _ProgramWriter(program)
    for entry in entries:
        writer.define(f"{entry}_program", writer.statements(program.entries[entry]))
    members = [
        f"  double {register.name}{'' if register.per == 'once' else f'[{register.count}]'}[{register.size}];"
        for register in program.layout.registers.values()
        if register.size
    ]
    struct = ["typedef struct {", *members, f"  double scratch[{writer.scratch}];", "} registers;"]
    return Source("\n\n".join([template("runtime.c"), "\n".join(struct), *writer.functions]), writer.scratch)


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" for line in lines]


class _ProgramWriter:
    def __init__(self, program: Program) -> None:
        self.layout = program.layout
        self.functions: list[str] = []
        self.names: dict[object, str] = {}
        self.scratch = 1

    def define(self, name: str, lines: list[str], parameters: str = "registers *restrict w") -> None:
        unused = [word for word in re.findall(r"(\w+)(?:,|$)", parameters) if not _mentions(lines, word)]
        body = _indented([*(f"(void){word};" for word in unused), *lines])
        self.functions.append("\n".join([f"static void {name}({parameters}) {{", *body, "}"]))

    def statements(self, body: Sequence[Statement]) -> list[str]:
        return [line for statement in body for line in self._statement(statement)]

    def _statement(self, statement: Statement) -> list[str]:
        match statement:
            case Once(kernel) | Sweep(kernel):
                if not kernel.writes:
                    return []
                if statement not in self.names:
                    lines = self._sweep(statement) if isinstance(statement, Sweep) else self._once(kernel)
                    self.define(self._name(statement, kernel.function.name()), lines)
                return [f"{self.names[statement]}(w);"]
            case When(flag, body):
                return [f"if (w->{flag}[0] != 0) {{", *_indented(self.statements(body)), "}"]
            case While(flag, _, body):
                return [f"while (w->{flag}[0] != 0) {{", *_indented(self.statements(body)), "}"]
            case Opaque(body):
                return self.statements(body)
            case ReadClock():
                return ["w->clock[0] = READ_CLOCK();"]
        assert isinstance(statement, Pick)
        target, source = self.layout[statement.target], self.layout[statement.source]
        stage = f"(int)smaller(stage + w->{statement.offset}[0], {source.count - 1})"
        return [
            f"for (int stage = 0; stage < {target.count}; ++stage)",
            f"  for (int i = 0; i < {target.size}; ++i)",
            f"    {_address(target)}[i] = w->{source.name}[{stage}][i];",
        ]

    def _name(self, key: object, stem: str) -> str:
        taken = sum(name.rpartition("_")[0] == stem for name in self.names.values())
        self.names[key] = f"{stem}_{taken}"
        return self.names[key]

    def _once(self, kernel: Kernel) -> list[str]:
        inputs, outputs = ([f"w->{r.name}" for r in registers] for registers in (kernel.reads, kernel.writes))
        return self._arithmetic(kernel.function, inputs, outputs)

    def _sweep(self, sweep: Sweep) -> list[str]:
        kernel, stages = sweep.kernel, self.layout.counts["stage"]
        # Local copies of small carried values let the compiler keep them in machine registers.
        local = [r for r in kernel.writes if r.per == "once" and r.size <= 16]
        inputs, outputs = (
            [f"carried_{r.name}" if r in local else _address(r) for r in registers]
            for registers in (kernel.reads, kernel.writes)
        )
        order = f"{stages - 1}; stage >= 0; --stage" if sweep.reverse else f"0; stage < {stages}; ++stage"
        return [
            *(f"double carried_{r.name}[{r.size}];" for r in local),
            *(f"for (int i = 0; i < {r.size}; ++i) carried_{r.name}[i] = w->{r.name}[i];" for r in local),
            f"for (int stage = {order}) {{",
            *_indented(self._arithmetic(kernel.function, inputs, outputs)),
            "}",
            *(f"for (int i = 0; i < {r.size}; ++i) w->{r.name}[i] = carried_{r.name}[i];" for r in local),
        ]

    def _arithmetic(self, function: ca.Function, inputs: list[str], outputs: list[str]) -> list[str]:
        if function.is_a("SXFunction"):
            return scalar_statements(function, inputs, outputs)
        writer = MatrixWriter(self._helper)
        lines = writer.statements(function, inputs, outputs)
        self.scratch = max(self.scratch, writer.scratch)
        return lines

    def _helper(self, function: ca.Function) -> str:
        """The name of the C function for an SX function that a kernel calls."""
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


def _address(register: Register) -> str:
    if register.per == "mode":
        return f"w->{register.name}[{'(int)w->mode[stage][0]' if register.count > 1 else 0}]"
    return f"w->{register.name}{'[stage]' if register.per == 'stage' else ''}"


def _mentions(lines: list[str], word: str) -> bool:
    return re.search(rf"\b{word}\b", "\n".join(lines)) is not None
