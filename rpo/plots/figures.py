"""Choose the pictures for a solution or a catalogue, and lay them out."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, overload

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rpo.core.errors import InputError, unknown
from rpo.domains.regime import Regime
from rpo.io.inputs import Solutions, as_solutions
from rpo.io.solution import ORBIT, Solution
from rpo.plots import catalogue, images, solution, style
from rpo.plots.films import animate as animate
from rpo.plots.scene import Mode, Scene, checked_periods

if TYPE_CHECKING:
    from rpo.convergence.problems import ProblemLike

VIEWS = (*solution.VIEWS, "snapshots", *catalogue.VIEWS, "observables")
# The size of one picture, in inches.
PANEL_WIDTH, PANEL_HEIGHT = 5.2, 3.8


@overload
def plot(
    what: Solutions, view: None = None, *, ax: None = None, periods: float | None = None,
    modes: Sequence[Mode] | None = None, field: str | None = None,
) -> list[Axes]: ...  # fmt: skip


@overload
def plot(
    what: Solutions, view: str | None = None, *, ax: Axes | None = None,
    periods: float | None = None, modes: Sequence[Mode] | None = None, field: str | None = None,
    observables: Sequence[str] | None = None, time: float | None = None,
    problem: "ProblemLike | None" = None,
) -> Axes: ...  # fmt: skip


def plot(
    what: Solutions,
    view: str | None = None,
    *,
    ax: Axes | None = None,
    periods: float | None = None,
    modes: Sequence[Mode] | None = None,
    field: str | None = None,
    observables: Sequence[str] | None = None,
    time: float | None = None,
    problem: "ProblemLike | None" = None,
) -> Axes | list[Axes]:
    """Draw a solution, a catalogue or a branch.

    Args:
        what: A solution, several, or the path of a file or a catalogue.
        view: For one solution "spacetime", "snapshot", "snapshots", "plane", "spectra",
            "multipliers" or "projection"; for a catalogue "exponents", "instability", "dimension"
            or "count"; for branches "diagram" or "periods"; for any "observables". Without it,
            an overview.
        ax: Matplotlib axes to draw on, in place of a new figure.
        periods: How many periods of a solution to show, at most 1000.
        modes: For "projection", two or three mode numbers, or names of an ODE's variables.
        field: The name of the field to show, by default the first.
        observables: Two observables, or variables of an ODE, to draw along x and y. They imply
            the view "observables".
        time: For that view, the length of the typical trajectory, in the equation's units.
        problem: For that view, a problem to use in place of the stored equation.

    Returns:
        The axes of the view, which for "snapshots" are the first of them. For an overview in a new
        figure, a list with the axes of each view.

    Raises:
        InputError: There is no such view, field, mode or observable, or it does not suit `what`.

    Example:
        >>> orbit = rpo.solve("ks", period=16.3148, drift=[2.8634])
        >>> ax = rpo.plot(orbit, "spacetime", periods=4)
        >>> ax.figure.savefig("orbit.png")  # doctest: +SKIP
    """
    if not (solutions := as_solutions(what)):
        raise InputError("there is nothing to plot: no such solution is there")
    if view is not None and view not in VIEWS:
        raise unknown("view", view, [*VIEWS, "animation"])
    periods = checked_periods(periods)
    if field is not None:
        style.field_index(solutions[0].group.space.declared, field)
    if observables is not None and view not in (None, "observables"):
        raise InputError(f"the view {view!r} takes no observables")
    if view == "observables" or observables is not None:
        from rpo.plots.observables import draw

        ax = ax or _figure(solutions[0].system, 1.4 * PANEL_WIDTH, 1.2 * PANEL_HEIGHT).add_subplot()
        draw(ax, solutions, observables, problem, time)
        return ax
    if view in catalogue.VIEWS or (view is None and len(solutions) > 1):
        axes = _plot_many(solutions, view, ax)
    elif len(solutions) > 1:
        raise InputError(f"the view {view!r} shows one solution, not {len(solutions)}: name a file")
    else:
        axes = _plot_one(Scene(solutions[0], periods, modes, field), view, ax)
    return axes if view is None and ax is None else axes[0]


def _plot_many(solutions: Sequence[Solution], view: str | None, ax: Axes | None) -> list[Axes]:
    names = [view] if view else catalogue.overview_of(solutions)
    same = len({s.system_key for s in solutions}) == 1
    title = solutions[0].system if same else ", ".join(sorted({s.problem for s in solutions}))
    axes = [ax] if ax else _overview(title, [False] * len(names))
    for name, panel in zip(names, axes):
        catalogue.VIEWS[name](panel, solutions)
    return axes


def _plot_one(scene: Scene, view: str | None, ax: Axes | None) -> list[Axes]:
    title, names = _title(scene.solution), [view] if view else solution.overview_of(scene)
    if view == "snapshots":
        if ax:
            raise InputError("the view 'snapshots' makes its own figure; 'snapshot' takes axes")
        rows, columns, height = images.grid_for(scene, 2)
        figure = _figure(title, images.WIDTH, height)
        return images.snapshots(figure, figure.add_gridspec(rows, columns), scene)
    if ax:
        axes, first = [ax], []
    elif view is None and scene.space.regime is Regime.PDE_ND and not scene.loop.is_steady:
        rows, columns, height = images.grid_for(scene, 1)
        figure = _figure(title, images.WIDTH, height + PANEL_HEIGHT + 0.3)
        halves = figure.add_gridspec(2, 1, height_ratios=[height, PANEL_HEIGHT])
        first = images.snapshots(figure, halves[0].subgridspec(rows, columns), scene)[:1]
        names = names[1:]
        axes = list(halves[1].subgridspec(1, len(names)).subplots())
    else:
        solid = [name == "projection" and solution.projection_is_3d(scene) for name in names]
        axes, first = _overview(title, solid), []
    for name, panel in zip(names, axes):
        solution.draw(name, panel, scene)
    return first + axes


def _figure(title: str, width: float, height: float) -> Figure:
    figure = plt.figure(figsize=(width, height + 0.6), layout="constrained")
    figure.suptitle(style.literal(title), wrap=True)
    return figure


def _overview(title: str, solid: Sequence[bool]) -> list[Axes]:
    """A new figure's axes in rows of two, three-dimensional where `solid` says so."""
    columns = min(2, len(solid))
    rows, axes = len(solid) // columns, []
    figure = _figure(title, PANEL_WIDTH * columns + 0.8, PANEL_HEIGHT * rows)
    for place, is_3d in enumerate(solid, start=1):
        axes.append(figure.add_subplot(rows, columns, place, projection="3d" if is_3d else None))
        if is_3d:
            axes[-1].set_box_aspect(None, zoom=0.88)  # or the third label is cut off
    return axes


def _title(shown: Solution) -> str:
    system = shown.system if len(shown.parameters) < 6 else shown.problem
    period, per = (f", T={shown.period:.6g}", "") if shown.kind == ORBIT else ("", "/T")
    drift = "".join(
        f", {name}{per}={round(value, 4) + 0.0:g}"
        for name, value in zip(shown.generators, shown.drift)
    )
    return f"{system}: {shown.kind}{period}{drift}" + f", {shown.discrete}" * bool(shown.discrete)
