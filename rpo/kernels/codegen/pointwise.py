"""Write an equation's pointwise term, its derivative and the adjoint of that as C."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial

from rpo.equation.analysis.definition import Definition
from rpo.equation.analysis.jets import Jet
from rpo.equation.analysis.parity import is_real
from rpo.equation.language.declaration import Expr
from rpo.kernels.codegen.program import Program, Value
from rpo.kernels.native import Native, load


@dataclass(frozen=True)
class Channel:
    """A function on the grid. A complex one fills its slot, and a real one takes either half."""

    jet: Jet
    slot: int
    halves: tuple[int, ...]
    """0 for the real part of the slot, and 1 for its imaginary part."""
    is_output: bool

    @property
    def phase(self) -> complex:
        """The factor with which the function enters its slot."""
        return 1j ** self.halves[0]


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

# The C expression for the real (0) and the imaginary part (1) of each function on the grid.
_Places = dict[tuple[Jet, int], str]


class Kernel:
    """The pointwise code of an equation, and where its inputs, outputs and partials lie.

    It serves for all values of the real parameters. Each pass reads the jets of the operands that
    earlier passes have made, and the last pass gives the nonlinear part of the rates. A variant of
    the code is compiled when it is first asked for, since most jobs need only one or two.
    """

    def __init__(self, definition: Definition) -> None:
        self._definition, self._jets = definition, definition.jets
        first_pass = _first_passes(definition)
        self._terms = _terms_by_pass(definition, first_pass)
        self.inputs: list[list[Channel]] = []
        """For each pass. Their slots are numbered through all the passes."""
        self.outputs: list[list[Channel]] = []
        """For each pass. Their slots are numbered from 0 in each."""
        self.input_slots = self.output_slots = 0
        for index, terms in enumerate(self._terms):
            read = [jet for jet in definition.inputs if first_pass[jet.source] == index]
            written = [self._jets.undifferentiated(source) for source in terms]
            self.inputs.append(self._channels(read, self.input_slots, is_output=False))
            self.outputs.append(self._channels(written, 0, is_output=True))
            self.input_slots += _slot_count(self.inputs[-1])
            self.output_slots = max(self.output_slots, _slot_count(self.outputs[-1]))

        self.partials: dict[tuple[int, int, Jet, int], int] = {}
        """The row that holds ∂(part of a source's term)/∂(part of a jet), unless that is zero."""
        self.partial_count = 0
        self._parameters = {name: f"p[{k}]" for k, name in enumerate(self._jets.parameters)}
        self._coordinates = [*self._jets.coordinates, *self._jets.inside]
        coordinates = {x: f"in[{k} * g.slot_stride + j]" for k, x in enumerate(self._coordinates)}
        self._tabulator = self._program(coordinates)
        self._profiles: dict[str, int] = {}
        self._loops: dict[str, list[str]] = {job: [] for job in SCALAR.jobs}
        for index in range(len(self._terms)):
            self._write_pass(index)
        stores = [f"{_profile(row)} = {name};" for name, row in self._profiles.items()]
        self._add_loop("PROFILES", 0, self._tabulator.lines + stores)
        self.profile_count = len(self._profiles)
        """How many functions of the coordinates alone are tabulated."""

        self._ode_source = "" if self._jets.coordinates else self._ode_functions()
        self._libraries: dict[Variant, Native] = {}
        self.pointwise(SCALAR)  # so that a missing compiler is reported at once

    def pointwise(self, variant: Variant) -> Native:
        """The C function `pointwise` of kernels.h, in one variant."""
        return self._library(variant).pointwise

    @property
    def ode(self) -> Native:
        """The library with an ODE's `ode_rates` and `ode_jacobian`."""
        return self._library(SCALAR)

    def _library(self, variant: Variant) -> Native:
        if variant not in self._libraries:
            loops = "\n".join(loop for job in variant.jobs for loop in self._loops[job])
            source = _POINTWISE.format(variant=variant, loops=loops)
            library = load(source + self._ode_source if variant is SCALAR else source)
            self._libraries.setdefault(variant, library)  # another thread's may be in use
        return self._libraries[variant]

    def _channels(self, jets: list[Jet], first_slot: int, is_output: bool) -> list[Channel]:
        """A slot for each complex function, and then one for each two real ones."""
        complex_jets = [jet for jet in jets if not self._jets.real[jet.source]]
        real_jets = [jet for jet in jets if self._jets.real[jet.source]]
        first_real = first_slot + len(complex_jets)
        channels = []
        for k, jet in enumerate(complex_jets):
            channels.append(Channel(jet, first_slot + k, (0, 1), is_output))
        for k, jet in enumerate(real_jets):
            channels.append(Channel(jet, first_real + k // 2, (k % 2,), is_output))
        return channels

    def _program(self, names: dict[Expr, str]) -> Program:
        return Program(self._parameters | names, partial(is_real, self._jets))

    def _write_pass(self, index: int) -> None:
        """Add the loops of one pass, for each job."""
        read = [channel for channels in self.inputs[: index + 1] for channel in channels]
        inputs, outputs = _places("in", read), _places("out", self.outputs[index])
        names = {jet.parts[part]: place for (jet, part), place in inputs.items()}
        program = Program(self._parameters | names, partial(is_real, self._jets), self._tabulated)
        terms = self._terms[index]
        values = {
            place: program.value(terms[jet.source])[part] for (jet, part), place in outputs.items()
        }
        results = _assignments(outputs, values)
        self._add_loop("VALUES", index, program.lines + results)

        rows: dict[str, int] = {}
        tangent: dict[str, list[str]] = {place: [] for place in outputs.values()}
        # Later passes, which come first in the adjoint, have written their share already.
        is_last = index == len(self._terms) - 1
        adjoint = {place: [] if is_last else [place] for place in inputs.values()}
        for (result, part), output in outputs.items():
            term = terms[result.source]
            used = term.free_symbols
            for (jet, jet_part), place in inputs.items():
                symbol = jet.parts[jet_part]
                name = program.derivative(term, symbol)[part] if symbol in used else None
                if name:
                    row = rows.setdefault(name, self.partial_count + len(rows))
                    self.partials[result.source, part, jet, jet_part] = row
                    tangent[output].append(f"(factor){_partial(row)} * {place}")
                    adjoint[place].append(f"(factor){_partial(row)} * {output}")
        self.partial_count += len(rows)
        stores = [f"{_partial(row)} = {name};" for name, row in rows.items()]
        self._add_loop("PARTIALS", index, program.lines + stores + results)
        self._add_loop("TANGENT", index, _assignments(outputs, _sums(tangent)))
        self._add_loop("ADJOINT", index, _assignments(inputs, _sums(adjoint)))

    def _add_loop(self, job: str, index: int, lines: list[str]) -> None:
        self._loops[job].append(_LOOP.format(job=job, index=index, body="\n    ".join(lines)))

    def _tabulated(self, node: Expr) -> Value | None:
        """A function of the coordinates alone is read from the table of profiles."""
        if not node.has(*self._coordinates) or self._jets.within([node]):
            return None
        real, imaginary = (
            name and _profile(self._profiles.setdefault(name, len(self._profiles)))
            for name in self._tabulator.value(node)
        )
        return real, imaginary

    def _ode_functions(self) -> str:
        """The whole right-hand side and its Jacobian matrix, for library integrators."""
        jets, rates = self._jets, self._definition.rates
        variables = [(f, part) for f in range(len(rates)) for part in range(2 - jets.real[f])]
        symbols = [jets.undifferentiated(field).parts[part] for field, part in variables]
        program = self._program({y: f"(y[{k}] * units[{k}])" for k, y in enumerate(symbols)})
        values = [
            f"out[{row}] = {program.value(rates[field])[part] or 0} / units[{row}];"
            for row, (field, part) in enumerate(variables)
        ]
        source = _ODE.format(name="rates", body="\n".join(program.lines + values))
        entries = []
        for row, (field, part) in enumerate(variables):
            used = rates[field].free_symbols
            for column, symbol in enumerate(symbols):
                name = program.derivative(rates[field], symbol)[part] if symbol in used else None
                if name:
                    place = row * len(variables) + column
                    entries.append(f"out[{place}] = {name} * units[{column}] / units[{row}];")
        return source + _ODE.format(name="jacobian", body="\n".join(program.lines + entries))


kernel_of = cache(Kernel)

_POINTWISE = """
typedef float floats __attribute__((vector_size(VECTOR_BYTES)));
typedef double doubles __attribute__((vector_size(VECTOR_BYTES)));

void pointwise(int job, int pass, const Grid *grid) {{
typedef {variant.value} value;
typedef {variant.partial} partial;
typedef {variant.factor} factor;
enum {{ L = {variant.lanes} }};
const Grid g = *grid;
const value zero = {{0}};
value *restrict in = (value *)g.inputs, *restrict out = (value *)g.outputs;
partial *restrict partials = (partial *)g.partials;
double *restrict profiles = g.profiles;
const double *restrict p = g.parameters;
{loops}
}}
"""
_LOOP = """if (job == {job} && pass == {index}) FOR_INDEPENDENT(j, g.count) FOR_INDEPENDENT(l, L) {{
    {body}
}}"""
_ODE = """
void ode_{name}(const double *y, const double *units, const double *p, double *out) {{
{body}
}}
"""


def _first_passes(definition: Definition) -> dict[int, int]:
    """For each source, the first pass that can read it. A field is there from the start."""
    first = dict.fromkeys(range(len(definition.rates)), 0)
    for operand, source in definition.operands.items():
        inner = (first[jet.source] for jet in definition.jets.within([operand]))
        first[source] = 1 + max(inner, default=0)
    return first


def _terms_by_pass(definition: Definition, first_pass: dict[int, int]) -> list[dict[int, Expr]]:
    """The expression that each pass evaluates for each source that it writes."""
    operands = definition.operands.items()
    earlier = [
        {source: operand for operand, source in operands if first_pass[source] == index + 1}
        for index in range(max(first_pass.values()))
    ]
    last = {field: term for field, term in enumerate(definition.nonlinear) if term != 0}
    return [*earlier, last]


def _slot_count(channels: list[Channel]) -> int:
    return len({channel.slot for channel in channels})


def _places(array: str, channels: Iterable[Channel]) -> _Places:
    places = {}
    for channel in channels:
        point = f"l + L * ({channel.slot} * g.slot_stride + 2 * j)"
        for part, half in enumerate(channel.halves):
            places[channel.jet, part] = f"{array}[{point} + L * {half}]"
    return places


def _partial(row: int) -> str:
    return f"partials[l + L * ({row} * g.partial_stride + j)]"


def _profile(row: int) -> str:
    return f"profiles[{row} * g.profile_stride + j]"


def _sums(terms: dict[str, list[str]]) -> dict[str, str | None]:
    return {place: " + ".join(products) for place, products in terms.items()}


def _assignments(places: _Places, values: dict[str, str | None]) -> list[str]:
    """Set both halves of each slot. An unused half is zeroed, as it shares the other's FFT."""
    halves = sorted({f"{place[:-2]}{half}]" for place in places.values() for half in (0, 1)})
    return [f"{place} = {values.get(place) or 'zero'};" for place in halves]
