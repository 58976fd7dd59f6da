"""Pictures of many solutions: a catalogue's orbits, or the branches of a continuation."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes

from rpo.core.errors import InputError
from rpo.io.catalogue.census import take_census
from rpo.io.solution import ORBIT, Solution
from rpo.plots.style import GUIDE, STABLE, UNSTABLE, literal

_MARKERS = {"fold": "o", "period doubling": "s", "torus": "^", "branch point": "D", "hopf": "*"}


def exponents(ax: Axes, solutions: Sequence[Solution]) -> None:
    """Each orbit's leading Floquet exponent against its period."""
    _against_period(ax, solutions, lambda s: s.spectrum.leading_exponent, "largest exponent")
    if bounded := [s for s in _orbits(solutions) if s.spectrum.leading_is_bound]:
        points = zip(*((s.period, s.spectrum.leading_exponent) for s in bounded))
        ax.plot(*points, "v", color="black", label="an upper bound")
        ax.legend(fontsize="small")


def instability(ax: Axes, solutions: Sequence[Solution]) -> None:
    """The sum of each orbit's positive exponents against its period."""
    _against_period(ax, solutions, lambda s: s.spectrum.total_instability, "total instability")


def dimension(ax: Axes, solutions: Sequence[Solution]) -> None:
    """Each orbit's unstable dimension against its period."""
    _against_period(ax, solutions, lambda s: s.spectrum.unstable_dimension, "unstable dimension")
    ax.yaxis.get_major_locator().set_params(integer=True)


def count(ax: Axes, solutions: Sequence[Solution]) -> None:
    """The number of orbits up to each period, and the same with the estimated unseen ones."""
    orbits = _orbits(solutions)
    periods = sorted(orbit.period for orbit in orbits)
    ax.step(periods, np.arange(1, len(periods) + 1), where="post", color=STABLE, label="known")
    census = take_census([o.period for o in orbits], [o.found for o in orbits], 10)
    if sum(entry.sightings for entry in census) > len(orbits):
        totals = np.cumsum([entry.known + entry.unseen for entry in census])
        ends = np.array([entry.longest for entry in census])
        ax.plot(
            ends[totals > 0],
            totals[totals > 0],
            "o--",
            color=UNSTABLE,
            markersize=4,
            label="with the estimated unseen",
        )
        ax.legend()
    ax.set(xlabel="period T", ylabel="orbits with period up to T", yscale="log")


def diagram(ax: Axes, solutions: Sequence[Solution]) -> None:
    """The root mean square of the solutions along branches, against the parameter."""
    _branches(ax, solutions, lambda s: np.exp(s.invariants[1] / 2), "root mean square")


def periods(ax: Axes, solutions: Sequence[Solution]) -> None:
    """The period along branches, against the parameter."""
    _branches(ax, _orbits(solutions), lambda s: s.period, "period T")


VIEWS = {
    view.__name__: view for view in (exponents, instability, dimension, count, diagram, periods)
}


def overview_of(solutions: Sequence[Solution]) -> list[str]:
    """The views to draw when the user names none."""
    if len({s.system_key for s in solutions}) > 1 and any(
        "branch" in s.settings for s in solutions
    ):
        return ["diagram", "periods"][: 1 + any(s.kind == ORBIT for s in solutions)]
    return ["exponents", "instability", "dimension", "count"]


def _orbits(solutions: Sequence[Solution]) -> list[Solution]:
    if not (orbits := [solution for solution in solutions if solution.kind == ORBIT]):
        raise InputError("this picture needs orbits, and there are none; plot one file instead")
    return orbits


def _against_period(
    ax: Axes, solutions: Sequence[Solution], figure: Callable[[Solution], float], label: str
) -> None:
    orbits = _orbits(solutions)
    size = 5 if len(orbits) < 200 else 2
    for name, symmetric, colour in (("no symmetry", False, STABLE), ("symmetric", True, UNSTABLE)):
        if chosen := [orbit for orbit in orbits if bool(orbit.symmetry.labels) == symmetric]:
            ax.plot(
                [o.period for o in chosen],
                [figure(o) for o in chosen],
                "o",
                color=colour,
                markersize=size,
                alpha=0.7,
                label=name,
            )
    ax.set(xlabel="period T", ylabel=label)
    if len(ax.lines) > 1:
        ax.legend(fontsize="small")


def _branches(
    ax: Axes, solutions: Sequence[Solution], figure: Callable[[Solution], float], label: str
) -> None:
    """Solid where stable and dashed where not, with a colour for each unstable dimension."""
    branches = defaultdict(list)
    for solution in sorted(
        (s for s in solutions if "branch" in s.settings), key=lambda s: s.settings["index"]
    ):
        branches[solution.settings["branch"]].append(solution)
    names = {branch[0].settings["parameter"] for branch in branches.values()}
    if len(names) != 1:
        raise InputError(
            f"a diagram needs branches in one parameter, and these have {sorted(names)}"
        )
    name, entries = names.pop(), {}
    for branch in branches.values():
        x, y = [s.parameters[name] for s in branch], [figure(s) for s in branch]
        # At a bifurcation point the count is ambiguous, so its neighbour decides.
        counts = [
            (b if a.bifurcation else a).spectrum.unstable_dimension
            for a, b in zip(branch, branch[1:])
        ]
        cuts = [i for i in range(len(counts)) if i == 0 or counts[i] != counts[i - 1]]
        for first, last in zip(cuts, [*cuts[1:], len(counts)]):
            unstable = counts[first]
            (line,) = ax.plot(
                x[first : last + 1],
                y[first : last + 1],
                "--" if unstable else "-",
                color=f"C{unstable % 10}",
            )
            entries[unstable, ""] = line, f"{unstable} unstable" if unstable else "stable"
        for solution, *point in zip(branch, x, y):
            if kind := solution.bifurcation:
                (marker,) = ax.plot(
                    *point,
                    _MARKERS.get(kind, "X"),
                    color="black",
                    markerfacecolor="white",
                    markersize=7,
                    zorder=3,
                )
                entries[10**6, kind] = marker, kind
    ax.set(xlabel=literal(name), ylabel=label)
    ax.grid(color=GUIDE, alpha=0.2)
    if entries:
        ax.legend(*zip(*(entries[key] for key in sorted(entries))), fontsize="small")
