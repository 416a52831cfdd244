"""The forward and reverse derivative of one kernel."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple, cast

import casadi as ca

from .state import Field
from .statements import Kernel

# The derivatives of a kernel that reads more numbers than this are not unrolled.
_UNROLL_LIMIT = 2500


class Derivative(NamedTuple):
    """A function from the `values` of some fields and the derivatives of `seeds` to those of `results`."""

    function: ca.Function
    values: list[Field]
    seeds: list[Field]
    results: list[Field]


class Slopes:
    """A kernel as expressions, in which the fields `at_zero` have the value 0.

    Attributes
    ----------
    sources
        For each field that it assigns, those that have a part in its derivative.
    """

    def __init__(self, kernel: Kernel, at_zero: Collection[Field]) -> None:
        function = kernel.function
        is_small = kernel.has_plain_operations and function.nnz_in() <= _UNROLL_LIMIT
        self._name, self._at_zero = function.name(), at_zero
        self._kind = cast("type[ca.MX]", ca.SX if is_small or function.is_a("SXFunction") else ca.MX)
        self._values = {
            field: self._kind.sym(f"value{i}_", function.sparsity_in(i))
            for i, field in enumerate(kernel.reads)
        }
        results = function.call(list(self._values.values()), True)
        self._results = dict(zip(kernel.writes, results, strict=True))

        seeds = [self._kind.sym(f"seed{i}_", function.sparsity_in(i)) for i in range(function.n_in())]
        slopes = self._along(kernel.reads, seeds, kernel.writes)
        self.sources = {
            field: self._named("seed", slope) for field, slope in zip(kernel.writes, slopes, strict=True)
        }

    def forward(self, reads: Sequence[Field], writes: Sequence[Field]) -> Derivative:
        """From the derivatives of `reads` to those of `writes`."""
        seeds = [self._seed(self._values[field]) for field in reads]
        return self._function(
            "forward", dict(zip(reads, seeds, strict=True)), writes, self._along(reads, seeds, writes)
        )

    def reverse(self, reads: Sequence[Field], writes: Sequence[Field]) -> Derivative:
        """Adds the adjoints of `writes` to those of `reads`, and clears them."""
        seeds = {field: self._seed(self._results[field]) for field in writes}
        seeds |= {field: self._seed(self._values[field]) for field in reads if field not in writes}
        adjoints = {field: 0 * seed if field in writes else seed for field, seed in seeds.items()}
        if reads:
            outputs, inputs = [self._results[f] for f in writes], [self._values[f] for f in reads]
            for field, adjoint in zip(
                reads, ca.reverse(outputs, inputs, [[seeds[f] for f in writes]])[0], strict=True
            ):
                adjoints[field] = adjoints[field] + adjoint
        return self._function("reverse", seeds, list(adjoints), list(adjoints.values()))

    def _seed(self, like: ca.MX) -> ca.MX:
        return self._kind.sym("seed", *like.shape)

    def _along(self, reads: Sequence[Field], seeds: list[ca.MX], writes: Sequence[Field]) -> list[ca.MX]:
        outputs = [self._results[field] for field in writes]
        if not (reads and writes):
            return [self._kind(*output.shape) for output in outputs]
        return list(ca.forward(outputs, [self._values[field] for field in reads], [seeds])[0])

    def _function(
        self, mode: str, seeds: dict[Field, ca.MX], writes: Sequence[Field], results: list[ca.MX]
    ) -> Derivative:
        zeros = [value for field, value in self._values.items() if field in self._at_zero]
        results = [ca.densify(result) for result in results]
        if zeros:
            results = list(
                ca.substitute(results, zeros, [self._kind.zeros(zero.sparsity()) for zero in zeros])
            )
        values = {field: self._values[field] for field in self._named("value", ca.veccat(*results))}
        function = ca.Function(f"{self._name}_{mode}", [*values.values(), *seeds.values()], results)
        return Derivative(function, list(values), list(seeds), list(writes))

    def _named(self, stem: str, expression: ca.MX) -> list[Field]:
        """The fields whose symbols of this kind it holds. `depends_on` misses those behind `frozen`."""
        names = {symbol.name().partition("_")[0] for symbol in ca.symvar(expression)}
        return [field for i, field in enumerate(self._values) if f"{stem}{i}" in names]
