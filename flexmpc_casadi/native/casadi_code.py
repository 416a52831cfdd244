"""C from CasADi's own generator, for the few kernels whose operations ours does not know."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca


class ForeignWriter:
    """Collects such functions.

    Attributes
    ----------
    scratch
        How much of the program's scratch memory their calls need.
    """

    def __init__(self) -> None:
        self._generator = ca.CodeGenerator("foreign", {"with_export": False})
        self._count = self.scratch = 0

    def statements(self, function: ca.Function, inputs: Sequence[str], outputs: Sequence[str]) -> list[str]:
        """Statements that read the arrays `inputs` and assign the arrays `outputs`, which may be the same."""
        name, symbols = f"foreign_{function.name()}_{self._count}", function.mx_in()
        function = ca.Function(name, symbols, function.call(symbols, True))
        self._generator.add(function)
        self._count += 1
        used, results, copies = function.sz_w(), [], []
        for index, output in enumerate(outputs):
            results.append(f"w->scratch + {used}" if output in inputs else output)
            if output in inputs:
                copies.append(f"memcpy({output}, {results[-1]}, {function.nnz_out(index)} * sizeof(double));")
                used += function.nnz_out(index)
        self.scratch = max(self.scratch, used)
        return [
            f"const double *arguments[{function.sz_arg() + 1}] = {{{', '.join(inputs) or 0}}};",
            f"double *results[{function.sz_res()}] = {{{', '.join(results)}}};",
            f"casadi_int indices[{function.sz_iw() + 1}];",
            f"{name}(arguments, results, indices, w->scratch, 0);",
            *copies,
        ]

    def code(self) -> list[str]:
        """What must stand before the calls."""
        return [self._generator.dump()] if self._count else []
