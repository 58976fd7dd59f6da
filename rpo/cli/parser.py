"""Every command and flag. This imports nothing heavy, so that `rpo --help` is instant."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal, NoReturn

import rpo
from rpo.core.errors import InputError, unknown

PARALLEL_COMMANDS = {
    *("search", "solve", "refine", "verify", "import", "floquet"),
    *("lyapunov", "average", "continue"),
}
SORT_KEYS = (
    "period",
    "exponent",
    "instability",
    "dimension",
    "symmetry",
    "winding",
    "rational",
    "found",
)


@dataclass(frozen=True)
class Flag:
    """A flag or a positional argument. The parser and the reader of run files both go by it."""

    name: str
    help: str | None = None
    short: str | None = None
    dest: str | None = None
    action: Literal["store", "store_true", "append"] = "store"
    type: Callable[[str], object] = str
    nargs: int | Literal["*", "+"] | None = None
    metavar: str | tuple[str, ...] | None = None
    choices: Sequence[str] | None = None
    default: object = None
    required: bool = False

    @property
    def key(self) -> str:
        """Its name in the parsed arguments, and in a run file."""
        return self.dest or self.name.lstrip("-").replace("-", "_")

    @property
    def is_positional(self) -> bool:
        return not self.name.startswith("-")

    def add_to(self, parser: argparse.ArgumentParser) -> None:
        if self.action == "store_true":
            parser.add_argument(self.name, action=self.action, help=self.help)
            return
        wanted = ["help", "action", "type", "nargs", "metavar", "choices", "default"]
        wanted += [] if self.is_positional else ["dest", "required"]
        names = filter(None, (self.short, self.name))
        parser.add_argument(*names, **{name: getattr(self, name) for name in wanted})


class Parser(argparse.ArgumentParser):
    """A parser that reports bad input as an exception, and does not exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments of one command line, whose PETSc options have been taken out."""
    if argv and not argv[0].startswith("-") and argv[0] not in _COMMANDS:
        raise unknown("command", argv[0], _COMMANDS)
    return _parsers()[""].parse_args(argv)


def commands() -> dict[str, list[Flag]]:
    """The flags of each command."""
    return {name: flags for name, (_, _, flags) in _COMMANDS.items()}


def help_text(command: str) -> str:
    """What `rpo COMMAND --help` prints, or `rpo --help` if there is no such command."""
    return _parsers().get(command, _parsers()[""]).format_help()


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The flags among `names` that the user set. The API's defaults apply to the others."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, not {text!r}") from None


def _switch(name: str, text: str) -> Flag:
    return Flag(name, action="store_true", help=text)


def _output(metavar: str, text: str, required: bool = True) -> Flag:
    return Flag("--output", short="-o", type=Path, required=required, metavar=metavar, help=text)


_PROBLEM = [
    Flag("problem", metavar="PROBLEM", help="a registered name, or the path of a Python file"),
    Flag(
        "--parameter",
        short="-p",
        dest="parameters",
        action="append",
        type=_assignment,
        default=[],
        metavar="NAME=VALUE",
        help="set a parameter; may repeat",
    ),
]
_PATH = Flag("path", type=Path, metavar="PATH", help="a catalogue, or one solution file")
_ITS_PROBLEM = Flag("--problem", help="a problem to use in place of the stored equation")
_CATALOGUE = _output("CATALOGUE", "the folder to store solutions in")
_JSON = _switch("--json", "print JSON")
_SEED = Flag("--seed", type=int, metavar="N", help="of the random numbers (default 0)")
_MINUTES = Flag("--minutes", type=float, metavar="M", help="the time limit")
_RANGE = Flag("--period", type=float, nargs=2, metavar=("MIN", "MAX"), help="the range of periods")
_KIND = Flag("--kind", help="orbit, relative-equilibrium or equilibrium")
_SOLVER = Flag("--solver", help="dense or krylov (default: by measured cost)")
_MESH = Flag("--mesh", metavar="TxS", help="ranks in time and in space (default: chosen)")
_METHOD = [
    _SOLVER,
    _MESH,
    Flag("--phase", help="of Newton's method: orthogonal (default) or arguments"),
]
_SYMMETRY = [
    Flag(
        "--discrete",
        metavar="NAME",
        help="a symmetry or a product a*b^2 that closes the orbit; in a search also any, none",
    ),
    Flag(
        "--subspace", action="append", help="even, odd, C(k,q), a symmetry or a product; may repeat"
    ),
]
_FILTERS = [
    _KIND,
    _RANGE,
    Flag("--symmetry", action="append", metavar="LABEL", help="even, odd, C(k,q), ... or none"),
    Flag("--winding", type=int, metavar="N", help="with this winding number, up to its sign"),
    _switch("--rational", "with a drift near a rational one"),
    Flag("--unstable-dimension", type=int, metavar="N", help="with this many unstable directions"),
    Flag(
        "--instability",
        type=float,
        nargs=2,
        metavar=("MIN", "MAX"),
        help="range of total instability",
    ),
    Flag("--sort", choices=SORT_KEYS, help="the order (default: period)"),
    Flag("--limit", type=int, metavar="N", help="the first N only"),
]
_DURATION = Flag("--time", type=float, metavar="T", help="the length of each typical trajectory")

_COMMANDS: dict[str, tuple[str, str, list[Flag]]] = {
    "search": ("finding:search", "find solutions, with no guess from you", [
        *_PROBLEM, _CATALOGUE, _RANGE,
        Flag("--count", type=int, metavar="N", help="stop when the catalogue holds this many"),
        _MINUTES, _SEED, _KIND, *_SYMMETRY,
        Flag("--guesses", help="returns (default), or near or joined to start from known orbits"),
        Flag("--group-size", type=int, metavar="N", help="the ranks that share one orbit"),
        *_METHOD,
    ]),
    "solve": ("finding:solve", "solve for a given period and drift, or start from a trajectory", [
        *_PROBLEM, _CATALOGUE,
        Flag("--period", type=float, metavar="T", help="the period, to a few digits"),
        Flag("--drift", type=float, nargs="*", metavar="D", help="the drift, to a few digits"),
        Flag("--guess", type=Path, metavar="FILE", help="states: NumPy, MATLAB, HDF5 or text"),
        Flag("--targets", type=Path, metavar="TABLE", help="solve for each of its rows"),
        _MINUTES, _SEED, _KIND, *_SYMMETRY, *_METHOD,
    ]),
    "refine": ("checking:refine", "solve again at another resolution", [
        _PATH, _CATALOGUE,
        Flag("--resolution", type=int, nargs="+", metavar="N", help="NX NT (default: chosen)"),
        _MINUTES, *_METHOD, _ITS_PROBLEM,
    ]),
    "continue": ("branches:follow", "follow a solution through a parameter", [
        _PATH, _CATALOGUE,
        Flag("--parameter", required=True, metavar="NAME", help="the parameter to vary"),
        Flag("--to", type=float, required=True, metavar="VALUE", help="the value to reach"),
        _switch("--switch", "PATH is a bifurcation point: take the branch that is born there"),
        Flag("--max-step", type=float, metavar="DS", help="the longest relative step"),
        Flag("--max-points", type=int, metavar="N", help="stop after this many points"),
        _JSON, *_METHOD, _ITS_PROBLEM,
    ]),
    "list": ("browsing:show", "print solutions as a table", [
        _PATH, _JSON, _switch("--state", "with --json, add the state at t=0"), *_FILTERS,
    ]),
    "verify": ("checking:verify", "check solutions and their spectra afresh", [
        _PATH, _switch("--update", "store the new spectrum where the old one is wrong"),
        _MESH, _ITS_PROBLEM,
    ]),
    "floquet": ("checking:floquet", "compute a Floquet spectrum in more detail", [
        _PATH,
        Flag("--count", type=int, metavar="N", help="how many leading values"),
        Flag("--vectors", type=Path, metavar="FILE.npy", help="save the Floquet vectors there"),
        _SOLVER, _MESH, _JSON, _ITS_PROBLEM,
    ]),
    "lyapunov": ("statistics:lyapunov", "exponents and averages on typical trajectories", [
        *_PROBLEM, _DURATION,
        Flag("--trajectories", type=int, metavar="N", help="how many (default 16)"),
        Flag("--count", type=int, metavar="N", help="how many exponents"),
        _MINUTES, _SEED, _JSON,
    ]),
    "average": ("statistics:average", "predict those averages from a catalogue", [
        _PATH,
        Flag("--weights", action="append", help="instability, cycles or fitted (default: all)"),
        _DURATION, _MINUTES, _SEED, _JSON, _ITS_PROBLEM,
    ]),
    "plot": ("pictures:plot", "draw a solution, a catalogue or a branch", [
        _PATH, _output("PICTURE", "a .png, .pdf or .svg file, or .gif for an animation"),
        Flag("--view", help="one picture in place of the overview; see docs/commands.md"),
        Flag("--periods", type=float, metavar="N", help="how many periods to show"),
        Flag("--modes", nargs="+", metavar="M", help="two or three, for the view `projection`"),
        Flag("--field", metavar="NAME", help="which field to show"),
        Flag("--observables", nargs=2, metavar=("X", "Y"), help="draw one against the other"),
        _DURATION, _ITS_PROBLEM,
        *_FILTERS,
    ]),
    "export": ("browsing:export", "write solutions as a compact CSV table", [
        _PATH, _output("TABLE.csv", "the table to write"),
        Flag("--ids-from", type=Path, metavar="TABLE", help="keep the ids that this table gives"),
        *_FILTERS,
    ]),
    "import": ("finding:rebuild", "rebuild verified solutions from such a table", [
        *_PROBLEM, Flag("table", type=Path, metavar="TABLE.csv"), _CATALOGUE,
    ]),
    "merge": ("browsing:merge", "copy solutions into a catalogue, without duplicates", [
        Flag("paths", type=Path, nargs="+", metavar="PATH"), _CATALOGUE, *_FILTERS,
    ]),
    "compare": ("browsing:compare", "match a catalogue with a published table", [
        _PATH, Flag("table", type=Path, metavar="TABLE.csv"),
        _output("CATALOGUE", "copy the matching solutions there", required=False),
        Flag("--resolution", type=int, nargs="+", metavar="N", help="the table's own, NX NT"),
        _ITS_PROBLEM,
    ]),
    "census": ("browsing:census", "estimate how many orbits a search has not yet seen", [
        _PATH, _RANGE, _JSON,
        Flag("--bins", type=int, default=10, metavar="N", help="how many ranges of periods"),
    ]),
    "problems": ("authoring:problems", "list the registered problems", []),
    "new": ("authoring:new", "write a working problem file to start from", [
        Flag("file", type=Path, metavar="FILE.py"), _switch("--ode", "an ODE, not a PDE"),
    ]),
    "check": ("authoring:check", "test symmetries, dealiasing and derivatives", _PROBLEM),
    "run": ("", "do what a TOML run file says", [Flag("file", type=Path, metavar="FILE.toml")]),
    "doctor": ("doctor:doctor", "report versions, and diagnose the installation", []),
}  # fmt: skip


@cache
def _parsers() -> dict[str, Parser]:
    """The parser of each command, and under "" that of the whole line."""
    petsc = "PETSc options, such as -snes_monitor, go at the end of the line."
    top = Parser(prog="rpo", description=(rpo.__doc__ or "").partition("\n")[0], epilog=petsc)
    top.add_argument("--version", action="version", version=f"rpo {rpo.__version__}")
    subparsers = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (handler, summary, flags) in _COMMANDS.items():
        epilog = petsc if name in PARALLEL_COMMANDS else None
        # Abbreviations would break as soon as a later release added a flag.
        parser = subparsers.add_parser(
            name, help=summary, description=summary, epilog=epilog, allow_abbrev=False
        )
        parser.set_defaults(handler=handler)
        for flag in flags:
            flag.add_to(parser)
    return {"": top, **subparsers.choices}
