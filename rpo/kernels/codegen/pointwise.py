"""Write an equation's pointwise term, its derivative and the adjoint of that as C."""

from collections import ChainMap, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby

from rpo.equation.analysis.definition import Definition
from rpo.equation.analysis.jets import Jet
from rpo.equation.analysis.parity import is_real
from rpo.equation.language.declaration import Expr
from rpo.kernels.codegen.program import Program, Shortcut, Value
from rpo.kernels.codegen.variants import (
    SCALAR,
    Loops,
    Variant,
    marked,
    ode_source,
    optimisation_for,
    pointwise_source,
)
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


# The compiler's time grows faster than the square of a loop's length. So each loop writes at most
# this many slots, and is a function of its own. Most PDEs need only one.
GROUP_SLOTS = 4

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
        self._parameters = {
            name: f"p[{marked('p', k)}]" for k, name in enumerate(self._jets.parameters)
        }
        self._coordinates = [*self._jets.coordinates, *self._jets.inside]
        coordinates = {x: f"in[{k} * g.slot_stride + j]" for k, x in enumerate(self._coordinates)}
        self._tabulator = self._program(coordinates)
        self._profiles: dict[str, int] = {}
        self._loops: Loops = {job: defaultdict(list) for job in SCALAR.jobs}
        for index in range(len(self._terms)):
            self._write_pass(index)
        stores = [f"{_profile(row)} = {name};" for name, row in self._profiles.items()]
        self._loops["PROFILES"][0].append(self._tabulator.lines + stores)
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
            source = pointwise_source(variant, self._loops)
            source += self._ode_source if variant is SCALAR else ""
            library = load(source, optimisation=optimisation_for(source))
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

    def _program(self, names: dict[Expr, str], shortcut: Shortcut = lambda _: None) -> Program:
        return Program(ChainMap(names, self._parameters), partial(is_real, self._jets), shortcut)

    def _write_pass(self, index: int) -> None:
        """Add the loops of one pass, for each job."""
        read = [channel for channels in self.inputs[: index + 1] for channel in channels]
        inputs = _places("in", read)
        symbols = {jet.parts[part]: (jet, part) for jet, part in inputs}
        names = {symbol: inputs[key] for symbol, key in symbols.items()}
        order = {symbol: position for position, symbol in enumerate(symbols)}
        # Later passes, which come first in the adjoint, have written their share already.
        is_last = index == len(self._terms) - 1
        adjoint = {place: [] if is_last else [place] for place in inputs.values()}
        for channels in _in_groups(self.outputs[index]):
            outputs, terms = _places("out", channels), self._terms[index]
            program = self._program(names, self._tabulated)
            values = {
                place: program.value(terms[result.source])[part]
                for (result, part), place in outputs.items()
            }
            results = _assignments(outputs, values)
            self._loops["VALUES"][index].append(program.lines + results)

            rows: dict[str, int] = {}
            tangent: dict[str, list[str]] = {place: [] for place in outputs.values()}
            for (result, part), output in outputs.items():
                for symbol, name in _gradient(program, terms[result.source], part, order):
                    row = rows.setdefault(name, self.partial_count + len(rows))
                    self.partials[result.source, part, *symbols[symbol]] = row
                    tangent[output].append(f"(factor){_partial(row)} * {names[symbol]}")
                    adjoint[names[symbol]].append(f"(factor){_partial(row)} * {output}")
            self.partial_count += len(rows)
            stores = [f"{_partial(row)} = {name};" for name, row in rows.items()]
            self._loops["PARTIALS"][index].append(program.lines + stores + results)
            self._loops["TANGENT"][index].append(_assignments(outputs, _sums(tangent)))
        sums = _sums(adjoint)
        for channels in _in_groups(read):
            self._loops["ADJOINT"][index].append(_assignments(_places("in", channels), sums))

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
        count, columns = len(symbols), {symbol: column for column, symbol in enumerate(symbols)}
        units = [f"units[{marked('y', k)}]" for k in range(count)]
        names = {y: f"(y[{marked('y', k)}] * {units[k]})" for y, k in columns.items()}
        bodies: dict[str, list[list[str]]] = {"ode_rates": [], "ode_jacobian": []}
        for first in range(0, count, 2 * GROUP_SLOTS):
            program = self._program(names)
            group = list(enumerate(variables[first : first + 2 * GROUP_SLOTS], first))
            values = [
                f"out[{marked('y', row)}] = "
                f"{program.value(rates[field])[part] or 0} / {units[row]};"
                for row, (field, part) in group
            ]
            bodies["ode_rates"].append(program.lines + values)
            entries = [
                f"out[{marked('entry', row * count + columns[y])}] = "
                f"{name} * {units[columns[y]]} / {units[row]};"
                for row, (field, part) in group
                for y, name in _gradient(program, rates[field], part, columns)
            ]
            bodies["ode_jacobian"].append(program.lines + entries)
        return "".join(ode_source(name, parts) for name, parts in bodies.items())


kernel_of = cache(Kernel)


def _gradient(
    program: Program, term: Expr, part: int, order: dict[Expr, int]
) -> Iterator[tuple[Expr, str]]:
    """Each symbol of `order` on which one part of a term depends, and that derivative's C name."""
    for symbol in sorted(order.keys() & term.free_symbols, key=order.__getitem__):
        if name := program.derivative(term, symbol)[part]:
            yield symbol, name


def _in_groups(channels: list[Channel]) -> list[list[Channel]]:
    """Consecutive channels that fill up to `GROUP_SLOTS` slots."""
    return [list(group) for _, group in groupby(channels, lambda c: c.slot // GROUP_SLOTS)]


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
        point = f"l + L * ({marked(array, channel.slot)} * g.slot_stride + 2 * j)"
        for part, half in enumerate(channel.halves):
            places[channel.jet, part] = f"{array}[{point} + L * {half}]"
    return places


def _partial(row: int) -> str:
    return f"partials[l + L * ({marked('partial', row)} * g.partial_stride + j)]"


def _profile(row: int) -> str:
    return f"profiles[{row} * g.profile_stride + j]"


def _sums(terms: dict[str, list[str]]) -> dict[str, str | None]:
    return {place: " + ".join(products) for place, products in terms.items()}


def _assignments(places: _Places, values: dict[str, str | None]) -> list[str]:
    """Set both halves of each slot. An unused half is zeroed, as it shares the other's FFT."""
    halves = dict.fromkeys(f"{place[:-2]}{half}]" for place in places.values() for half in (0, 1))
    return [f"{place} = {values.get(place) or 'zero'};" for place in halves]
