"""A solution in motion."""

import io
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import AbstractMovieWriter, FuncAnimation
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from rpo.core.arrays import Array
from rpo.domains.regime import Regime
from rpo.io.inputs import Solutions, one_solution
from rpo.plots import images, solution, style
from rpo.plots.scene import Scene, checked_periods

FRAMES, MILLISECONDS_A_FRAME, DEFAULT_PERIODS = 90, 50, 2


def animate(
    what: Solutions,
    *,
    ax: Axes | None = None,
    periods: float | None = None,
    field: str | None = None,
) -> FuncAnimation:
    """Make a film of one solution: an image in two dimensions, and otherwise a curve or a point.

    Args:
        what: A solution, its file, or a catalogue that holds only it.
        ax: Matplotlib axes to draw on, in place of new ones.
        periods: How many periods to show, by default 2 and at most 1000.
        field: The name of the field to show, by default the first.

    Returns:
        The film. Its `save` writes a file, and its `to_jshtml` plays in a notebook.

    Raises:
        InputError: `what` is not one solution, or has no such field.

    Example:
        >>> orbit = rpo.solve("ks", period=16.3148, drift=[2.8634])
        >>> film = rpo.animate(orbit, periods=1)
        >>> film.save("orbit.gif", writer="pillow")  # doctest: +SKIP
    """
    periods = checked_periods(periods) or DEFAULT_PERIODS
    scene = Scene(one_solution(what), periods, None, field)
    film = _FILMS[scene.space.regime]
    if ax is None:
        ratio = images.aspect_ratio(scene) if film is _moving_image else 1
        size = (5.6, 4.8) if ratio > 0.7 else (8, 6.4 * ratio + 1)
        ax = plt.figure(figsize=size, layout="constrained").add_subplot()
    times = np.linspace(0, periods * scene.period, FRAMES, endpoint=False)
    draw = film(ax, scene, times)

    def frame(index: int) -> None:
        draw(index)
        ax.set_title(f"{style.literal(scene.solution.problem)}, t={times[index]:.4f}")

    if ax.figure.get_layout_engine():  # lay it out once, or the axes would jitter as ticks change
        frame(0)
        ax.figure.draw_without_rendering()
        ax.figure.set_layout_engine("none")
    return FuncAnimation(ax.figure, frame, FRAMES, interval=MILLISECONDS_A_FRAME)


class GifWriter(AbstractMovieWriter):
    """Matplotlib's own writer keeps an alpha channel, for which Pillow picks a coarse palette."""

    def __init__(self) -> None:
        super().__init__(fps=1000 // MILLISECONDS_A_FRAME)
        self._images: list[Image.Image] = []

    def setup(self, fig: Figure, outfile: str | Path, dpi: float | None = None) -> None:
        super().setup(fig, outfile, dpi)

    def grab_frame(self, **_: object) -> None:
        self.fig.savefig(pixels := io.BytesIO(), format="rgba", dpi=self.dpi)
        frame = Image.frombytes("RGBA", self.frame_size, pixels.getvalue())
        self._images.append(frame.convert("RGB").quantize())

    def finish(self) -> None:
        first, *rest = self._images
        first.save(
            self.outfile, save_all=True, append_images=rest, duration=MILLISECONDS_A_FRAME, loop=0
        )


def _moving_image(ax: Axes, scene: Scene, times: Array) -> Callable[[int], None]:
    values, label = style.shown(scene.space, scene.index, scene.values(times))
    drawn = images.image(ax, scene, values[0], style.colours(scene.space, scene.index, values))
    ax.figure.colorbar(drawn, ax=ax, label=label)
    return lambda index: drawn.set_data(values[index].T)


def _moving_curve(ax: Axes, scene: Scene, times: Array) -> Callable[[int], None]:
    """A real field's profile, or a complex one's curve in the complex plane."""
    values, name = scene.values(times), style.literal(scene.space.fields[scene.index])
    if scene.space.real[scene.index]:
        (basis,) = scene.space.domain.bases
        x, y = np.broadcast_arrays(basis.grid(values.shape[1]), values.real)
        ax.set(xlabel=style.literal(basis.coordinate), ylabel=name)
    else:
        x, y = values.real, values.imag
        ax.set(xlabel=f"Re {name}", ylabel=f"Im {name}", aspect="equal")
    ax.update_datalim([(x.min(), y.min()), (x.max(), y.max())])
    (line,) = ax.plot(x[0], y[0], color=style.STABLE)
    return lambda index: line.set_data(x[index], y[index])


def _moving_point(ax: Axes, scene: Scene, times: Array) -> Callable[[int], None]:
    """A point along an ODE's orbit."""
    space, fields = scene.space, (scene.index, scene.index - 1)
    solution.projection(ax, replace(scene, modes=[space.fields[field] for field in fields]))
    values, point = space.values(scene.states(times)), ax.lines[-1]
    x, y = (style.shown(space, field, values[:, [field]])[0] for field in fields)
    return lambda index: point.set_data(x[index], y[index])


_FILMS = {Regime.ODE: _moving_point, Regime.PDE_1D: _moving_curve, Regime.PDE_ND: _moving_image}
