"""A field in two dimensions as an image, alone or at several times."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpecBase
from matplotlib.image import AxesImage

from rpo.core.arrays import Array
from rpo.domains.regime import Regime
from rpo.plots import style
from rpo.plots.scene import Scene

# The width of a figure of snapshots, in inches, and the most that one of them is high.
WIDTH, TALLEST = 11.2, 3.6


def image(ax: Axes, scene: Scene, values: Array, scale: style.Colours) -> AxesImage:
    """Draw real values (x, y) over the box, with equal aspect and labelled axes."""
    (width, height, *_), names = scene.space.domain.lengths, scene.space.domain.coordinates
    ax.set(xlabel=style.literal(names[0]), ylabel=style.literal(names[1]))
    return ax.imshow(
        values.T,
        origin="lower",
        extent=(0, width, 0, height),
        aspect="equal",
        interpolation="bilinear",
        **scale,
    )


def aspect_ratio(scene: Scene) -> float:
    """The height of an image over its width."""
    return scene.space.domain.lengths[1] / scene.space.domain.lengths[0]


def grid_for(scene: Scene, rows: int) -> tuple[int, int, float]:
    """The rows and columns of snapshots that suit the shape of the box, and their height in inches.

    A square box gets `rows` rows of four.
    """
    scene.require(scene.space.regime is Regime.PDE_ND, "snapshots", "two dimensions")
    ratio = aspect_ratio(scene)
    columns = 4 if ratio > 0.6 else 2 if ratio > 0.15 else 1
    rows *= 4 // columns
    return rows, columns, rows * (min(TALLEST, 0.8 * ratio * WIDTH / columns) + 0.55)


def snapshots(figure: Figure, grid: GridSpecBase, scene: Scene) -> list[Axes]:
    """The field at even times, one in each cell of `grid`, on one colour scale."""
    times = np.linspace(
        0, (scene.periods or 1) * scene.period, grid.nrows * grid.ncols, endpoint=False
    )
    values, label = style.shown(scene.space, scene.index, scene.values(times))
    scale = style.colours(scene.space, scene.index, values)
    axes = list(grid.subplots(sharex=True, sharey=True, squeeze=False).flat)
    for ax, time, plane in zip(axes, times, values):
        drawn = image(ax, scene, plane, scale)
        ax.set_title(f"t={time:.4g}", fontsize="medium")
        ax.label_outer()
    figure.colorbar(drawn, ax=axes, label=label, shrink=0.85, pad=0.02)
    return axes
