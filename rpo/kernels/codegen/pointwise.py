"""Write an equation's pointwise term, its derivative and the adjoint of that as C."""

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


class Kernel:
    """The compiled term of an equation, and where its inputs, outputs and slopes lie.

    It serves for all values of the real parameters. Pass p reads the jets of the operands that
    earlier passes have made, and the last pass gives the rates.
    """

    def __init__(self, definition: Definition) -> None:
        self._definition, self._jets = definition, definition.jets
        jets, fields = definition.jets, len(definition.rates)
        ready = dict.fromkeys(range(fields), 0)
        for operand, source in definition.operands.items():
            ready[source] = 1 + max(
                (ready[jet.source] for jet in jets.within([operand])), default=0
            )
        last = max(ready.values())
        made = [
            {s: e for e, s in definition.operands.items() if ready[s] == p + 1} for p in range(last)
        ]
        self._terms = [*made, {f: term for f, term in enumerate(definition.nonlinear) if term != 0}]
        self.inputs: list[list[Channel]] = []
        """For each pass. Their slots are numbered through all the passes."""
        self.input_slots = 0
        for index in range(last + 1):
            loaded = [jet for jet in definition.inputs if ready[jet.source] == index]
            self.inputs.append(self._channels(loaded, self.input_slots))
            self.input_slots += len({channel.slot for channel in self.inputs[-1]})
        self.outputs = [self._channels(list(map(jets.undifferentiated, t)), 0) for t in self._terms]
        self.output_slots = max(
            (c.slot + 1 for channels in self.outputs for c in channels), default=0
        )
        self.slopes: dict[tuple[int, int, Jet, int], int] = {}
        """The row that holds ∂(part of a source's term)/∂(part of a jet), unless that is zero."""
        self.slope_count = 0
        self._profiles: dict[str, int] = {}
        self._space = [*jets.coordinates, *jets.inside]
        self._parameters = {symbol: f"p[{index}]" for index, symbol in enumerate(jets.parameters)}
        lines = {
            symbol: f"in[{index} * g.slot_stride + j]" for index, symbol in enumerate(self._space)
        }
        self._tabulator = Program(self._parameters | lines, partial(is_real, jets))
        code = self._pointwise() + ("" if jets.coordinates else self._ode_functions())
        self.profile_count = len(self._profiles)
        """How many functions of the coordinates alone are tabulated."""
        self.library: Native = load(code)

    def _channels(self, jets: list[Jet], slot: int) -> list[Channel]:
        complex_jets = [jet for jet in jets if not self._jets.real[jet.source]]
        real_jets = [jet for jet in jets if self._jets.real[jet.source]]
        return [Channel(jet, slot + k, (0, 1)) for k, jet in enumerate(complex_jets)] + [
            Channel(jet, slot + len(complex_jets) + k // 2, (k % 2,))
            for k, jet in enumerate(real_jets)
        ]

    def _pointwise(self) -> str:
        values, slopes, tangent, adjoint = map(list, zip(*map(self._pass, range(len(self._terms)))))
        stores = [f"{_profile(row)} = {name};" for name, row in self._profiles.items()]
        profiles = _loop("PROFILES", 0, self._tabulator.lines + stores)
        everything = [*values, *slopes, *tangent, *adjoint, profiles]
        functions = [  # the name; the types of a value, and of a slope as stored and as used; lanes
            ("", "double", "double", "double", 1, everything),
            (
                "_lanes",
                "float",
                "float",
                "float",
                "sizeof(floats) / sizeof(float)",
                values + slopes,
            ),
            ("_loop", "floats", "floats", "floats", 1, tangent + adjoint),
            ("_single", "floats", "double", "float", 1, tangent),
            ("_double", "doubles", "double", "double", 1, tangent),
        ]
        return _VECTORS + "".join(
            _POINTWISE.format(*head, "\n".join(loops)) for *head, loops in functions
        )

    def _pass(self, index: int) -> list[str]:
        inputs = {
            (channel.jet, part): _place("in", channel.slot, half)
            for channels in self.inputs[: index + 1]
            for channel in channels
            for part, half in enumerate(channel.halves)
        }
        outputs = {
            (channel.jet.source, part): _place("out", channel.slot, half)
            for channel in self.outputs[index]
            for part, half in enumerate(channel.halves)
        }
        names = self._parameters | {jet.parts[part]: place for (jet, part), place in inputs.items()}
        program = Program(names, partial(is_real, self._jets), self._tabulated)
        terms = self._terms[index]
        values = {place: program.value(terms[s])[part] for (s, part), place in outputs.items()}
        results = _assign(_whole_slots(outputs), values)
        plain = program.lines + results

        rows: dict[str, int] = {}
        tangent: dict[str, list[str]] = {place: [] for place in outputs.values()}
        adjoint: dict[str, list[str]] = {place: [] for place in inputs.values()}
        for (source, part), output in outputs.items():
            used = terms[source].free_symbols
            for (jet, which), place in inputs.items():
                symbol = jet.parts[which]
                if symbol in used and (name := program.slope(terms[source], symbol)[part]):
                    row = rows.setdefault(name, self.slope_count + len(rows))
                    self.slopes[source, part, jet, which] = row
                    tangent[output].append(f"(factor){_slope(row)} * {place}")
                    adjoint[place].append(f"(factor){_slope(row)} * {output}")
        self.slope_count += len(rows)
        if index < len(self._terms) - 1:  # later passes have written their share already
            adjoint = {place: [place, *products] for place, products in adjoint.items()}
        stores = [f"{_slope(row)} = {name};" for name, row in rows.items()]
        return [
            _loop("VALUES", index, plain),
            _loop("SLOPES", index, program.lines + stores + results),
            _loop("TANGENT", index, _assign(_whole_slots(outputs), _sums(tangent))),
            _loop("ADJOINT", index, _assign(_whole_slots(inputs), _sums(adjoint))),
        ]

    def _tabulated(self, node: Expr) -> Value | None:
        """A function of the coordinates alone is read from a table."""
        if not node.has(*self._space) or self._jets.within([node]):
            return None
        real, imaginary = (
            name and _profile(self._profiles.setdefault(name, len(self._profiles)))
            for name in self._tabulator.value(node)
        )
        return real, imaginary

    def _ode_functions(self) -> str:
        """The whole right-hand side and its Jacobian matrix, for library integrators."""
        jets, rates = self._jets, self._definition.rates
        places = [(f, part) for f in range(len(rates)) for part in range(2 - jets.real[f])]
        symbols = [jets.undifferentiated(field).parts[part] for field, part in places]
        names = {symbol: f"(y[{k}] * units[{k}])" for k, symbol in enumerate(symbols)}
        program = Program(self._parameters | names, partial(is_real, jets))
        values = [
            f"out[{row}] = {program.value(rates[field])[part] or 0} / units[{row}];"
            for row, (field, part) in enumerate(places)
        ]
        first = program.lines + values
        entries = [
            f"out[{row * len(places) + column}] = {name} * units[{column}] / units[{row}];"
            for row, (field, part) in enumerate(places)
            for column, symbol in enumerate(symbols)
            if symbol in rates[field].free_symbols
            and (name := program.slope(rates[field], symbol)[part])
        ]
        return _ODE.format("rates", "\n".join(first)) + _ODE.format(
            "jacobian", "\n".join(program.lines + entries)
        )


kernel_of = cache(Kernel)

_EACH_LANE = '_Pragma("GCC ivdep") FOR(l, L)'
_VECTORS = """
typedef float floats __attribute__((vector_size(VECTOR_BYTES)));
typedef double doubles __attribute__((vector_size(VECTOR_BYTES)));
"""
_POINTWISE = """
void pointwise{}(int job, int pass, const Points *points) {{
typedef {} value;
typedef {} slope;
typedef {} factor;
enum {{ L = {} }};
const Points g = *points;
const value zero = {{0}};
value *restrict in = (value *)g.inputs, *restrict out = (value *)g.outputs;
slope *restrict slopes = (slope *)g.slopes;
double *restrict profiles = g.profiles;
const double *restrict p = g.parameters;
{}
}}
"""
_ODE = (
    "void ode_{}(const double *y, const double *units, const double *p, double *out) {{\n{}\n}}\n"
)


def _loop(job: str, index: int, lines: list[str]) -> str:
    head = (
        f'if (job == {job} && pass == {index}) _Pragma("GCC ivdep") FOR(j, g.count) {_EACH_LANE} {{'
    )
    return "\n    ".join([head, *lines]) + "\n}"


def _place(grid: str, slot: int, half: int) -> str:
    return f"{grid}[l + L * ({slot} * g.slot_stride + 2 * j) + L * {half}]"


def _slope(row: int) -> str:
    return f"slopes[l + L * ({row} * g.slope_stride + j)]"


def _profile(row: int) -> str:
    return f"profiles[{row} * g.profile_stride + j]"


def _whole_slots(places: dict[tuple[Expr, int], str]) -> list[str]:
    """Both halves of each slot. An unused half is zeroed, as it is transformed with the other."""
    return sorted({f"{place[:-2]}{half}]" for place in places.values() for half in (0, 1)})


def _sums(terms: dict[str, list[str]]) -> dict[str, str | None]:
    return {place: " + ".join(products) for place, products in terms.items()}


def _assign(places: list[str], values: dict[str, str | None]) -> list[str]:
    return [f"{place} = {values.get(place) or 'zero'};" for place in places]
