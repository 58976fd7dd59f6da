"""Pictures of one solution. Each draws on the axes that it is given."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rpo.core.arrays import TAU, Array
from rpo.core.errors import InputError
from rpo.domains.regime import Regime
from rpo.plots import images, style
from rpo.plots.scene import Mode, Scene
from rpo.plots.style import GUIDE, MARGINAL, STABLE, UNSTABLE, literal

DEFAULT_PERIODS = 3
# A legend with more entries than this would cover the picture.
MAX_LEGEND = 12
# Relative coefficients below this are exact zeros, which a symmetry causes.
EXACT_ZERO = 1e-17
# Beside a multiplier larger than this, the unit circle would shrink to a dot.
LARGE_MULTIPLIER = 8
# Modes are ranked by how much they vary, and with this weight by their size: for steady solutions.
SIZE_WEIGHT = 1e-6


def time_series(ax: Axes, scene: Scene) -> None:
    """An ODE's variables against time."""
    space, times = scene.space, scene.times(DEFAULT_PERIODS)
    for field, series in enumerate(space.values(scene.states(times)).T):
        values, label = style.shown(space, field, series)
        ax.plot(times, values, label=label)
    ax.set(xlabel="t", xlim=times[[0, -1]])
    if len(space.fields) <= MAX_LEGEND:
        ax.legend(loc="upper right", ncols=min(3, len(space.fields)))


def contours(ax: Axes, scene: Scene) -> None:
    """The field along the first axis, against time."""
    times, (first, *others) = scene.times(DEFAULT_PERIODS), scene.space.domain.bases
    values, label = style.shown(scene.space, scene.index, scene.values(times, axes=1))
    scale = style.colours(scene.space, scene.index, values)
    levels = np.linspace(scale["vmin"], scale["vmax"], 33)
    filled = ax.contourf(first.grid(values.shape[1]), times, values, levels, cmap=scale["cmap"])
    ax.figure.colorbar(filled, ax=ax, label=label, ticks=MaxNLocator(6))
    if not scene.loop.is_steady:
        for time in np.arange(scene.period, 0.999 * times[-1], scene.period):
            ax.axhline(time, color="white", linewidth=0.7, linestyle="--")
    cuts = ", ".join(f"{basis.coordinate}={0 if basis.is_periodic else 'L/2'}" for basis in others)
    ax.set(xlabel=literal(first.coordinate + f"  ({cuts})" * bool(cuts)), ylabel="t")


def profiles(ax: Axes, scene: Scene) -> None:
    """The field along its one axis, at four times."""
    times, (basis,) = _moments(scene), scene.space.domain.bases
    values, label = style.shown(scene.space, scene.index, scene.values(times))
    for time, profile in zip(times, values):
        ax.plot(basis.grid(len(profile)), profile, label=f"t={time:.3g}")
    ax.set(xlabel=literal(basis.coordinate), ylabel=label, xlim=(0, basis.length))
    ax.legend(fontsize="small")


def first_image(ax: Axes, scene: Scene) -> None:
    """The field over its first two axes, at t=0."""
    values, label = style.shown(scene.space, scene.index, scene.values(np.zeros(1)))
    drawn = images.image(ax, scene, values[0], style.colours(scene.space, scene.index, values))
    ax.figure.colorbar(drawn, ax=ax, label=f"{label} at t=0")


def complex_orbit(ax: Axes, scene: Scene) -> None:
    """Im against Re of an ODE's variable, along the orbit."""
    curve = scene.values(scene.times(DEFAULT_PERIODS))
    ax.plot(curve.real, curve.imag)
    _label_complex_plane(ax, scene)


def complex_profiles(ax: Axes, scene: Scene) -> None:
    """Im against Re of a field along its one axis, at four times."""
    for time, curve in zip(_moments(scene), scene.values(_moments(scene))):
        ax.plot(curve.real, curve.imag, label=f"t={time:.3g}", linewidth=1.2)
    ax.legend(fontsize="small")
    _label_complex_plane(ax, scene)


def spectra(ax: Axes, scene: Scene) -> None:
    """The largest coefficient at each mode number, along each axis of space and along time."""
    loop = scene.solution.load_loop()
    for name, envelope in zip((*scene.space.domain.coordinates, "t"), loop.envelopes):
        if len(envelope) > 1:
            ax.semilogy(
                np.where(envelope > EXACT_ZERO, envelope, np.nan),
                ".",
                markersize=4,
                label=f"in {literal(name)}",
            )
    ax.set(xlabel="|mode number|", ylabel="largest |coefficient|, relative")
    if ax.lines:
        ax.legend()


def multipliers(ax: Axes, scene: Scene) -> None:
    """Against the unit circle; for a steady solution, eigenvalues against the imaginary axis."""
    spectrum = scene.solution.spectrum
    if scene.loop.is_steady:
        points = spectrum.values
        ax.axvline(0, color=GUIDE, linewidth=0.8)
        ax.set(xlabel="Re eigenvalue", ylabel="Im eigenvalue")
    else:
        points, angles = spectrum.multipliers, np.linspace(0, TAU, 200)
        label = "multiplier"
        if np.abs(points).max(initial=0) > LARGE_MULTIPLIER:
            sizes = np.abs(points)
            points = np.where(
                sizes > 1, points / sizes * (1 + np.log10(np.maximum(sizes, 1))), points
            )
            label += " (radius 1 + log₁₀|Λ| outside the circle)"
        ax.plot(np.cos(angles), np.sin(angles), color=GUIDE, linewidth=0.8)
        ax.set(xlabel=f"Re {label}", ylabel="Im multiplier")
        ax.set_aspect("equal", "datalim")
    grows = spectrum.unstable
    classes = {
        "unstable": (grows, UNSTABLE),
        "marginal": (spectrum.marginal, MARGINAL),
        "stable": (~grows & ~spectrum.marginal, STABLE),
    }
    for name, (chosen, colour) in classes.items():
        if chosen.any():
            ax.plot(
                points[chosen].real,
                points[chosen].imag,
                "o",
                color=colour,
                markersize=5,
                label=name,
            )
    if len(points):  # the best iterate of a failed solve has no spectrum
        ax.legend(fontsize="small")


def projection(ax: Axes, scene: Scene) -> None:
    """The orbit in the moduli of chosen modes, or in an ODE's variables."""
    curves, labels = zip(*_PROJECTIONS[scene.space.regime](scene))
    if len(curves) != (3 if ax.name == "3d" else 2):
        raise InputError("a projection takes two modes on plain axes, or three on 3d axes")
    ax.plot(*curves, color=STABLE)
    ax.plot(*(curve[:1] for curve in curves), "o", color=UNSTABLE, markersize=4)
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels)))
    ax.locator_params(nbins=4)


def projection_is_3d(scene: Scene) -> bool:
    """Whether the view `projection` needs three-dimensional axes."""
    return len(_PROJECTIONS[scene.space.regime](scene)) == 3


def _variables(scene: Scene) -> list[tuple[Array, str]]:
    """The chosen variables of an ODE along its orbit, each with its label."""
    space, times = scene.space, scene.times(scene.loop.period / scene.solution.period)
    values = space.values(scene.states(times))
    fields = [style.field_index(space, str(name)) for name in scene.modes or space.fields[:3]]
    curves = [style.shown(space, field, values[:, field]) for field in fields]
    return curves if len(curves) > 1 else [(times, "t"), *curves]


def _mode_moduli(scene: Scene) -> list[tuple[Array, str]]:
    """The moduli of the chosen modes along an orbit, by default of those that vary most."""
    domain, name = scene.space.domain, literal(scene.space.fields[scene.index])
    loop = scene.solution.load_loop()  # a chosen mode may be too small to be in the scene's own
    times = scene.times(loop.period / scene.solution.period)
    moduli = np.abs(loop.states(times)[:, scene.index])
    numbers = domain.numbers(loop.shape).reshape(len(loop.shape), -1)
    if scene.modes is None:
        sizes = moduli.std(axis=0) + SIZE_WEIGHT * moduli.mean(axis=0)
        order = np.argsort(-sizes, axis=None, kind="stable")
        order = order[order >= sizes.size // 2] if scene.space.real[scene.index] else order
        chosen = list(numbers[:, np.sort(order[:3])].T)
    else:
        chosen = [_mode(text, numbers.max(axis=1)) for text in scene.modes]
    return [
        (moduli[(..., *domain.index(mode, loop.shape))], f"|{name}[{','.join(map(str, mode))}]|")
        for mode in chosen
    ]


def _mode(text: Mode, highest: Array) -> Array:
    try:
        mode = np.array([int(part) for part in str(text).strip(" ()[]").split(",")])
    except ValueError:
        mode = np.array([])
    if mode.shape != highest.shape or (np.abs(mode) > highest).any():
        raise InputError(
            f"{text!r} is no mode of this solution, whose highest is {','.join(map(str, highest))}"
        )
    return mode


def _moments(scene: Scene) -> Array:
    return np.zeros(1) if scene.loop.is_steady else np.linspace(0, scene.period, 4)


def _label_complex_plane(ax: Axes, scene: Scene) -> None:
    name = literal(scene.space.fields[scene.index])
    ax.plot(0, 0, "+", color=GUIDE)
    ax.set(xlabel=f"Re {name}", ylabel=f"Im {name}")
    ax.set_aspect("equal", "datalim")


ODE, PDE_1D, PDE_ND = Regime.ODE, Regime.PDE_1D, Regime.PDE_ND
_PROJECTIONS = {ODE: _variables, PDE_1D: _mode_moduli, PDE_ND: _mode_moduli}
# What draws each view, for each class of equation that has it.
VIEWS: dict[str, dict[Regime, Callable[[Axes, Scene], None]]] = {
    "spacetime": {ODE: time_series, PDE_1D: contours, PDE_ND: contours},
    "snapshot": {PDE_1D: profiles, PDE_ND: first_image},
    "plane": {ODE: complex_orbit, PDE_1D: complex_profiles},
    **{view.__name__: dict.fromkeys(Regime, view) for view in (spectra, multipliers, projection)},
}
_NEEDS = {"snapshot": "a spatial domain", "plane": "a complex field in 0 or 1 dimensions"}


def draw(view: str, ax: Axes, scene: Scene) -> None:
    """Draw one of the `VIEWS`, or raise InputError if it does not suit the solution."""
    space = scene.space
    if view in _NEEDS:
        suits = space.regime in VIEWS[view] and not (view == "plane" and space.real[scene.index])
        scene.require(suits, view, _NEEDS[view])
    VIEWS[view][space.regime](ax, scene)


def overview_of(scene: Scene) -> list[str]:
    """The views to draw when the user names none."""
    first = {
        ODE: ["projection", "spacetime"],
        PDE_1D: ["spacetime", "snapshot" if scene.space.real[scene.index] else "plane"],
        PDE_ND: ["snapshot", "spacetime"],
    }
    return [*first[scene.space.regime], "spectra", "multipliers"]
