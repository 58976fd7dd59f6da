"""The C functions around an equation's generated statements, for each type of number."""

from dataclasses import dataclass
from typing import TypeAlias

Loops: TypeAlias = dict[str, list[tuple[int, list[str]]]]
"""For each job of kernels.h, the pass and the statements of each of its loops over the grid."""

# Full optimisation takes about a second for each thousand statements. Longer code, as for an ODE
# with hundreds of variables, gets the basic level.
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


def pointwise_source(variant: Variant, loops: Loops) -> str:
    """The function `pointwise` of kernels.h, which calls a function for each loop."""
    functions, calls = [], []
    for job in variant.jobs:
        for number, (index, statements) in enumerate(loops[job]):
            name = f"{job.lower()}_{number}"
            functions.append(_LOOP.format(name=name, body="\n".join(statements)))
            calls.append(f"if (job == {job} && pass == {index}) {name}(grid);")
    return _POINTWISE.format(variant=variant, loops="".join(functions), calls="\n".join(calls))


def ode_source(name: str, parts: list[list[str]]) -> str:
    """`ode_rates` or `ode_jacobian` of kernels.h, which runs each list of statements in turn."""
    functions = [
        _ODE.format(kind="SEPARATE", name=f"{name}_{number}", body="\n".join(statements))
        for number, statements in enumerate(parts)
    ]
    calls = "\n".join(f"{name}_{number}(y, units, p, out);" for number in range(len(parts)))
    return "".join(functions) + _ODE.format(kind="", name=name, body=calls)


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
SEPARATE void {name}(const Grid *grid) {{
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
_ODE = """
{kind} void {name}(const double *y, const double *units, const double *p, double *out) {{
{body}
}}
"""
