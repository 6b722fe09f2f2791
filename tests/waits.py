"""How often a host would wait for an accelerator: once for each branch, and each turn of a `while`."""

import jax
from jax.extend import core

from ingrape._support.jax_internals import jaxpr_and_constants
from ingrape._transforms.blocks import _InBlocks
from ingrape._transforms.guards import _Guard


def _opened(equation):
    """The jaxpr of a function that is traced only when it is compiled, or None for any other equation."""
    if isinstance(operation := equation.params.get("operation"), _InBlocks):
        shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
        return jax.make_jaxpr(operation.function)(shapes)
    return None


def _may_wait(equation):
    if (opened := _opened(equation)) is not None:
        return any(map(_may_wait, opened.eqns))
    if equation.primitive.name in ("cond", "while") or isinstance(equation.params.get("operation"), _Guard):
        return True
    return any(_may_wait(inner) for jaxpr in core.jaxprs_in_params(equation.params) for inner in jaxpr.eqns)


class _Counter:
    """Runs a jaxpr, and steps into whatever holds a branch or a `while`."""

    def __init__(self):
        self.waits = 0

    def run(self, closed, *arguments):
        jaxpr, constants = jaxpr_and_constants(closed)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(variables):
            return [x.val if isinstance(x, core.Literal) else known[x] for x in variables]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self._apply(equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def _apply(self, equation, values):
        primitive, options = equation.primitive, equation.params
        inner = list(core.jaxprs_in_params(options))
        if (opened := _opened(equation)) is not None:
            return self.run(opened, *values)
        if primitive.name == "cond":
            self.waits += 1
            return self.run(options["branches"][int(values[0])], *values[1:])
        if primitive.name == "while":
            first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
            carry = values[second:]
            while True:
                self.waits += 1
                if not self.run(options["cond_jaxpr"], *values[:first], *carry)[0]:
                    return carry
                carry = self.run(options["body_jaxpr"], *values[first:second], *carry)
        if primitive.name == "scan" and _may_wait(equation):
            self.waits += 30 + options["length"]  # it is not stepped into, and must not pass for few
        elif primitive.name.startswith(("custom_", "closed_")) or (inner and _may_wait(equation)):
            return self.run(
                next(options[key] for key in ("jaxpr", "call", "call_jaxpr") if key in options), *values
            )
        elif _may_wait(equation):
            self.waits += 1
        outputs = primitive.bind(*values, **options)
        return outputs if primitive.multiple_results else [outputs]


def count_waits(function, *arguments):
    """The count, and the function's outputs as a list."""
    counter = _Counter()
    outputs = counter.run(jax.make_jaxpr(function)(*arguments), *jax.tree.leaves(arguments))
    return counter.waits, outputs
