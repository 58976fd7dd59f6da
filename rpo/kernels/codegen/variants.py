"""The C functions around an equation's generated statements, for each type of number."""

import re
from dataclasses import dataclass
from typing import TypeAlias

Loops: TypeAlias = dict[str, dict[int, list[list[str]]]]
"""For each job of kernels.h and each pass, the statements of each loop over the grid."""

# Full optimisation takes over a second for each thousand statements, and the basic level a third of
# that. Only a large and irregular network of variables has more than this many.
MOST_OPTIMISED_STATEMENTS = 4000


@dataclass(frozen=True)
class Variant:
    """One form of the pointwise code: the jobs of kernels.h that it does, and on which C types."""

    jobs: tuple[str, ...]
    value: str
    """The type of the inputs and outputs."""
    partial: str
    """The type in which the partials are stored."""
    factor: str
    """The type in which they multiply a value."""
    lanes: str = "1"
    """The length of an inner loop over SIMD lanes, for code that cannot use vector types."""


SCALAR = Variant(
    ("VALUES", "PARTIALS", "TANGENT", "ADJOINT", "PROFILES"), "double", "double", "double"
)
SIMD_VALUES = Variant(
    ("VALUES", "PARTIALS"), "float", "float", "float", "VECTOR_BYTES / sizeof(float)"
)
"""N in single precision, with a state in each lane."""
SIMD_LINEAR = Variant(("TANGENT", "ADJOINT"), "floats", "floats", "floats")
"""N' and its adjoint in single precision, with a state in each lane."""
TANGENTS_SINGLE = Variant(("TANGENT",), "floats", "double", "float")
"""N' at one state, with a tangent in each lane."""
TANGENTS_DOUBLE = Variant(("TANGENT",), "doubles", "double", "double")
VARIANTS = (SCALAR, SIMD_VALUES, SIMD_LINEAR, TANGENTS_SINGLE, TANGENTS_DOUBLE)


def marked(kind: str, number: int) -> str:
    """An index into an array of this kind, as it is written in a generated statement.

    Lists of statements that differ only in such indices share one C function, which reads them from
    a table. So the code for a ring or a lattice of variables does not grow with its size.
    """
    return f"<{kind} {number}>"


def pointwise_source(variant: Variant, loops: Loops) -> str:
    """The function `pointwise` of kernels.h."""
    functions, branches = [], []
    for job in variant.jobs:
        for index, bodies in loops[job].items():
            definitions, calls = _functions(f"{job.lower()}_{index}", bodies, _LOOP, "grid")
            functions.append(definitions)
            branches.append(f"if (job == {job} && pass == {index}) {{\n{calls}}}\n")
    return _POINTWISE.format(variant=variant, loops="".join(functions), calls="".join(branches))


def ode_source(name: str, bodies: list[list[str]]) -> str:
    """`ode_rates` or `ode_jacobian` of kernels.h, which runs all these lists of statements."""
    definitions, calls = _functions(name, bodies, _ODE_PART, "y, units, p, out")
    return definitions + _ODE.format(name=name, calls=calls)


def _functions(
    prefix: str, bodies: list[list[str]], template: str, arguments: str
) -> tuple[str, str]:
    """The C functions for some independent lists of statements, and the calls that run them all."""
    uses: dict[str, list[list[str]]] = {}
    for statements in bodies:
        body, indices = _with_table("\n".join(statements))
        uses.setdefault(body, []).append(indices)
    definitions, calls = "", ""
    for number, (body, rows) in enumerate(uses.items()):
        name, entries = f"{prefix}_{number}", ", ".join(f"{{{', '.join(row)}}}" for row in rows)
        definitions += f"static const int {name}_table[][{len(rows[0])}] = {{{entries}}};"
        # With one row the compiler sees constants, as if there were no table.
        row = "use" if len(rows) > 1 else "0"
        definitions += template.format(name=name, row=row, body=body)
        calls += f"FOR(use, {len(rows)}) {name}({arguments}, use);\n"
    return definitions, calls


def _with_table(text: str) -> tuple[str, list[str]]:
    """The text with an entry of the array k for each `marked` index, and the values of k."""
    places: dict[tuple[str, str], int] = {}
    body = re.sub(
        r"<(\w+) (\d+)>",
        lambda mark: f"k[{places.setdefault((mark[1], mark[2]), len(places))}]",
        text,
    )
    return body, [number for _, number in places] or ["0"]


def optimisation_for(source: str) -> str:
    """The compiler's flag for the level of optimisation that generated code can afford."""
    return "-O3" if source.count(";") <= MOST_OPTIMISED_STATEMENTS else "-O1"


_POINTWISE = """
#define SEPARATE static __attribute__((noinline))
typedef float floats __attribute__((vector_size(VECTOR_BYTES)));
typedef double doubles __attribute__((vector_size(VECTOR_BYTES)));
typedef {variant.value} value;
typedef {variant.partial} partial;
typedef {variant.factor} factor;
enum {{ L = {variant.lanes} }};
{loops}
void pointwise(int job, int pass, const Grid *grid) {{
{calls}
}}
"""
_LOOP = """
SEPARATE void {name}(const Grid *grid, int use) {{
const int *k = {name}_table[{row}];
const Grid g = *grid;
const value zero = {{0}};
value *restrict in = (value *)g.inputs, *restrict out = (value *)g.outputs;
partial *restrict partials = (partial *)g.partials;
double *restrict profiles = g.profiles;
const double *restrict p = g.parameters;
FOR_INDEPENDENT(j, g.count) FOR_INDEPENDENT(l, L) {{
{body}
}}
}}
"""
_ODE_PART = """
SEPARATE void {name}(const double *y, const double *units, const double *p, double *out, int use) {{
const int *k = {name}_table[{row}];
{body}
}}
"""
_ODE = """
void {name}(const double *y, const double *units, const double *p, double *out) {{
{calls}
}}
"""
