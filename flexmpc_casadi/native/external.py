"""A program and its derivatives, compiled and loaded as a casadi.Function."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from string import Template

import casadi as ca

from ..program.differentiation import Differentiated
from ..program.layout import Layout, Program
from ..program.state import Field
from ..program.statements import Body
from .cache import load_library
from .library import optimisation
from .source import program_source, template

# Second derivatives are differences of the first.
_DIFFERENCES = {"enable_fd": True}


class External:
    """`body` as a function from one vector of all `numbers`, and from `inputs`, to `outputs`.

    Only the fields in `varied` have derivatives.
    """

    def __init__(
        self,
        body: Body,
        layout: Layout,
        numbers: Sequence[Field],
        inputs: Sequence[Field],
        outputs: Sequence[Field],
        varied: Sequence[Field],
    ) -> None:
        self._numbers, self._inputs, self._outputs = numbers, inputs, outputs
        derived = Differentiated(body, layout, varied, outputs)
        self._shadows = derived.shadows
        groups = [field.group for field in (*numbers, *inputs, *outputs, *self._shadows.values())]
        self._program = Program(layout, derived.passes._asdict(), groups)

    def source(self) -> str:
        """A whole C file."""
        shadows, layout = self._shadows, self._program.layout
        stretches = {
            "numbers": self._numbers,
            "inputs": self._inputs,
            "outputs": self._outputs,
            "input_shadows": map(shadows.get, self._inputs),
            "output_shadows": map(shadows.get, self._outputs),
        }
        tables = [_stretch_table(name, map(self._stretch, fields)) for name, fields in stretches.items()]
        tables.append(_stretch_table("shadows", _joined(map(self._stretch, shadows.values()))))

        def patterns(fields: Sequence[Field], is_value: bool) -> list[ca.Sparsity]:
            kinds = [ca.Sparsity.dense if is_value or field in shadows else ca.Sparsity for field in fields]
            return [kind(*layout.shape(field)) for kind, field in zip(kinds, fields, strict=True)]

        count = sum(self._stretch(field)[1] for field in self._numbers)
        arguments = [ca.Sparsity.dense(count, 1), *patterns(self._inputs, True)]
        results = patterns(self._outputs, True)
        # The derivatives do not ask for the results, so CasADi need not work them out first.
        point = [*arguments, *(ca.Sparsity(*result.shape) for result in results)]
        of_arguments = [ca.Sparsity(count, 1), *patterns(self._inputs, False)]
        of_results = patterns(self._outputs, False)
        signatures = {
            "VALUES": (arguments, results),
            "FORWARD": ([*point, *of_arguments], of_results),
            "REVERSE": ([*point, *of_results], of_arguments),
        }
        for mode, (taken, given) in signatures.items():
            tables += [_pattern_table(f"{mode}_IN", taken), _pattern_table(f"{mode}_OUT", given)]
        tables.append(f"enum {{ ARGUMENT_COUNT = {len(self._inputs)}, RESULT_COUNT = {len(results)} }};")
        code = program_source(self._program, self._program.entries).code
        return Template(template("external.c")).substitute(program=code, tables="\n".join(tables))

    def function(self) -> ca.Function:
        """Raises CompileUnavailableError if it cannot be compiled."""
        options: dict[str, list[bool] | dict[str, bool]] = {
            "is_diff_in": [False, *(field in self._shadows for field in self._inputs)],
            "is_diff_out": [field in self._shadows for field in self._outputs],
            "der_options": _DIFFERENCES,
        }
        library = load_library(self.source(), optimisation(self._program))
        return ca.external("flexmpc_solver", library._name, options)

    def _stretch(self, field: Field | None) -> tuple[int, int]:
        layout, offsets = self._program.layout, self._program.offsets
        return (-1, 1) if field is None else (offsets[field], layout.size(field) * layout.count(field))


def _joined(stretches: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    joined: list[tuple[int, int]] = []
    for offset, size in sorted(stretches):
        if joined and sum(joined[-1]) == offset:
            joined[-1] = joined[-1][0], joined[-1][1] + size
        else:
            joined.append((offset, size))
    return joined


def _stretch_table(name: str, stretches: Iterable[tuple[int, int]]) -> str:
    entries = "".join(f"{{{offset}, {size}}}, " for offset, size in stretches if size)
    return f"static const stretch {name}[] = {{{entries}{{0, 0}}}};"


def _pattern_table(name: str, patterns: list[ca.Sparsity]) -> str:
    listed = (f"(const long long[]){{{', '.join(map(str, pattern.compress()))}}}" for pattern in patterns)
    return f"static const long long *const {name}[] = {{{', '.join(listed)}}};"
