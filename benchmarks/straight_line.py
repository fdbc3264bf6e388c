"""A CasADi function as straight-line scalar code, for Numba, diffrax and Stan to compile."""

from collections.abc import Callable, Sequence
from types import ModuleType

import casadi as ca

_SPELLING = {
    ca.OP_ADD: "{} + {}",
    ca.OP_SUB: "{} - {}",
    ca.OP_MUL: "{} * {}",
    ca.OP_DIV: "{} / {}",
    ca.OP_NEG: "-{}",
    ca.OP_INV: "1.0 / {}",
    ca.OP_SQ: "{0} * {0}",
    ca.OP_TWICE: "2.0 * {}",
    ca.OP_SQRT: "math.sqrt({})",
    ca.OP_EXP: "math.exp({})",
    ca.OP_SIN: "math.sin({})",
    ca.OP_COS: "math.cos({})",
}


def written_out(
    function: ca.Function, cells: Sequence[Sequence[str]]
) -> tuple[list[str], list[list[str]]]:
    """An assignment for each of its operations, and the names that hold its results."""
    lines, held = [], {}
    results = [["0.0"] * function.numel_out(i) for i in range(function.n_out())]
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            results[writes[0]][writes[1]] = held[reads[0]]
        elif operation == ca.OP_CONST:
            held[writes[0]] = f"({function.instruction_constant(k)!r})"
        else:
            if operation == ca.OP_INPUT:
                lines.append(f"v{k} = {cells[reads[0]][reads[1]]}")
            else:
                lines.append(f"v{k} = " + _SPELLING[operation].format(*(held[r] for r in reads)))
            held[writes[0]] = f"v{k}"
    return lines, results


def defined(arguments: str, lines: Sequence[str], math: ModuleType) -> Callable:
    """The Python function with that body, which takes its sines and the like from `math`."""
    namespace = {"math": math}
    exec("\n    ".join([f"def function({arguments}):", *lines]), namespace)
    return namespace["function"]


def in_python(function: ca.Function, math: ModuleType) -> Callable:
    """It takes a sequence of scalars for each input, and gives a tuple for each output."""
    names = function.name_in()
    cells = [[f"{name}[{i}]" for i in range(function.numel_in(name))] for name in names]
    lines, results = written_out(function, cells)
    returned = ", ".join(f"({', '.join(values)})" for values in results)
    return defined(", ".join(names), [*lines, f"return {returned}"], math)
