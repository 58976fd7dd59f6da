"""The command that draws. It needs no display."""

import io
import logging
import tempfile
from argparse import Namespace
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt

import rpo
from rpo.cli.parser import given
from rpo.cli.selection import select
from rpo.core.errors import InputError
from rpo.io.atomic import write_atomically
from rpo.io.catalogue.catalogue import solutions_at
from rpo.io.inputs import require_folder_of
from rpo.plots.films import GifWriter

STILLS, FILM = (".png", ".pdf", ".svg"), ".gif"


def plot(args: Namespace) -> None:
    """`rpo plot`."""
    matplotlib.use("Agg")
    suffix, solutions = args.output.suffix.lower(), select(solutions_at(args.path), args)
    if suffix not in (*STILLS, FILM):
        raise InputError(f"{args.output} must end in {', '.join(STILLS)} or {FILM}")
    if args.view and (args.view == "animation") != (suffix == FILM):
        raise InputError(f"the view 'animation', and no other, is written to a {FILM} file")
    if args.observables and suffix == FILM:
        raise InputError(f"--observables draws a still picture, not a {FILM} file")
    if suffix == FILM:
        film = rpo.animate(solutions, **given(args, "periods", "field"))
        with tempfile.TemporaryDirectory() as folder:
            film.save(path := Path(folder, f"film{FILM}"), writer=GifWriter(), dpi=80)
            content = path.read_bytes()
    else:
        flags = given(args, "periods", "modes", "field", "observables", "time", "problem")
        rpo.plot(solutions, args.view, **flags)
        plt.savefig(buffer := io.BytesIO(), format=suffix[1:], dpi=100)
        content = buffer.getvalue()
    plt.close()
    require_folder_of(args.output)
    write_atomically(args.output, content)
    logging.getLogger("rpo").info("wrote %s", args.output)
