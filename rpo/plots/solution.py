"""Pictures of one solution. Each draws on the axes that it is given."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rpo.core.arrays import TAU, Array
from rpo.core.errors import InputError
from rpo.plots import images, style
from rpo.plots.scene import Mode, Scene
from rpo.plots.style import GUIDE, MARGINAL, STABLE, UNSTABLE, literal

# Relative coefficients below this are exact zeros, which a symmetry causes.
EXACT_ZERO = 1e-17
# Beside a multiplier larger than this, the unit circle would shrink to a dot.
LARGE_MULTIPLIER = 8
# Modes are ranked by how much they vary, and with this weight by their size: for steady solutions.
SIZE_WEIGHT = 1e-6


def spacetime(ax: Axes, scene: Scene) -> None:
    """Contours along the first axis over several periods, or an ODE's time series."""
    space, times = scene.space, scene.times(3)
    if not space.dimension:
        for field, series in enumerate(
            space.values(scene.loop.states(times)).T[: len(space.fields)]
        ):
            values, label = style.shown(space, field, series)
            ax.plot(times, values, label=label)
        ax.set(xlabel="t", xlim=times[[0, -1]])
        ax.legend(loc="upper right", ncols=min(3, len(space.fields)))
        return
    values, label = style.shown(space, scene.index, scene.values(times, axes=1))
    _contours(ax, scene, scene.line(0, values.shape[1]), times, values, label)
    for time in (
        np.arange(scene.period, 0.999 * times[-1], scene.period) if not scene.loop.is_steady else ()
    ):
        ax.axhline(time, color="white", linewidth=0.7, linestyle="--")
    others = ", ".join(
        f"{name}={'L/2' if axis in space.walls else 0}"
        for axis, name in enumerate(space.coordinates)
        if axis
    )
    ax.set(xlabel=literal(space.coordinates[0] + f"  ({others})" * bool(others)), ylabel="t")


def snapshot(ax: Axes, scene: Scene) -> None:
    """The field in the plane at t=0, or its profile at four times."""
    space = scene.space
    scene.require(space.dimension > 0, "snapshot", "a spatial domain")
    times = _moments(scene) if space.dimension == 1 else np.zeros(1)
    values, label = style.shown(space, scene.index, scene.values(times))
    if space.dimension == 1:
        for time, profile in zip(times, values):
            ax.plot(scene.line(0, len(profile)), profile, label=f"t={time:.3g}")
        ax.set(xlabel=literal(space.coordinates[0]), ylabel=label, xlim=(0, space.lengths[0]))
        ax.legend(fontsize="small")
    else:
        drawn = images.image(ax, scene, values[0], style.colours(space, scene.index, values))
        ax.figure.colorbar(drawn, ax=ax, label=f"{label} at t=0")


def plane(ax: Axes, scene: Scene) -> None:
    """Im against Re: along the box at four times, or along the orbit for an ODE."""
    space, name = scene.space, literal(scene.space.fields[scene.index])
    scene.require(
        space.dimension < 2 and not space.real[scene.index],
        "plane",
        "a complex field in 0 or 1 dimensions",
    )
    if space.dimension:
        for time, curve in zip(_moments(scene), scene.values(_moments(scene))):
            ax.plot(curve.real, curve.imag, label=f"t={time:.3g}", linewidth=1.2)
        ax.legend(fontsize="small")
    else:
        curve = scene.values(scene.times(3))
        ax.plot(curve.real, curve.imag)
    ax.plot(0, 0, "+", color=GUIDE)
    ax.set(xlabel=f"Re {name}", ylabel=f"Im {name}")
    ax.set_aspect("equal", "datalim")


def spectra(ax: Axes, scene: Scene) -> None:
    """The largest coefficient at each mode number, along each axis of space and along time."""
    loop = scene.solution.load_loop()
    for name, envelope in zip((*scene.space.coordinates, "t"), loop.envelopes):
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
        if np.abs(points).max() > LARGE_MULTIPLIER:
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
    ax.legend(fontsize="small")


def projection(ax: Axes, scene: Scene) -> None:
    """The orbit in the moduli of chosen modes, or in an ODE's variables."""
    curves, labels = zip(*_coordinates(scene))
    if len(curves) != (3 if ax.name == "3d" else 2):
        raise InputError("a projection takes two modes on plain axes, or three on 3d axes")
    ax.plot(*curves, color=STABLE)
    ax.plot(*(curve[:1] for curve in curves), "o", color=UNSTABLE, markersize=4)
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels)))
    ax.locator_params(nbins=4)


def projection_is_3d(scene: Scene) -> bool:
    """Whether the view `projection` needs three-dimensional axes."""
    return len(_coordinates(scene)) == 3


def _coordinates(scene: Scene) -> list[tuple[Array, str]]:
    space, name = scene.space, literal(scene.space.fields[scene.index])
    times = scene.times(scene.loop.period / scene.solution.period)
    loop = scene.solution.load_loop()
    if not space.dimension:
        states = space.values(loop.states(times))
        fields = [style.field_index(space, str(m)) for m in scene.modes or space.fields[:3]]
        curves = [style.shown(space, field, states[:, field]) for field in fields]
        return curves if len(curves) > 1 else [(times, "t"), *curves]
    centre, states = np.array(loop.shape) // 2, loop.states(times)[:, scene.index]
    if scene.modes is None:
        sizes = np.abs(states).std(axis=0) + SIZE_WEIGHT * np.abs(states).mean(axis=0)
        order = np.argsort(-sizes, axis=None, kind="stable")
        order = order[order >= sizes.size // 2] if space.real[scene.index] else order
        chosen = [
            np.array(np.unravel_index(flat, sizes.shape)) - centre for flat in sorted(order[:3])
        ]
    else:
        chosen = [_mode(text, centre) for text in scene.modes]
    return [
        (np.abs(states[(slice(None), *(m + centre))]), f"|{name}[{','.join(map(str, m))}]|")
        for m in chosen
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


def _contours(ax: Axes, scene: Scene, x: Array, y: Array, values: Array, label: str) -> None:
    scale = style.colours(scene.space, scene.index, values)
    levels = np.linspace(scale["vmin"], scale["vmax"], 33)
    filled = ax.contourf(x, y, values, levels=levels, cmap=scale["cmap"])
    ax.figure.colorbar(filled, ax=ax, label=label, ticks=MaxNLocator(6))


VIEWS = {
    view.__name__: view for view in (spacetime, snapshot, plane, spectra, multipliers, projection)
}


def overview_of(scene: Scene) -> list[str]:
    """The views to draw when the user names none."""
    space = scene.space
    if not space.dimension:
        return ["projection", "spacetime", "spectra", "multipliers"]
    if space.dimension == 1:
        return [
            "spacetime",
            "snapshot" if space.real[scene.index] else "plane",
            "spectra",
            "multipliers",
        ]
    return ["snapshot", "spacetime", "spectra", "multipliers"]
