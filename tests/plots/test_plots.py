import io
from dataclasses import replace

import language
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import command, run
from PIL import Image

import rpo


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "name",
    [
        "orbit14",
        "ks_preperiodic",
        "lorenz_orbit",
        "cgle_catalogue",
        pytest.param("plane_orbit", marks=pytest.mark.slow),
    ],
)
def test_an_overview_has_four_labelled_pictures(request, name):
    axes = rpo.plot(request.getfixturevalue(name))
    axes[0].figure.savefig(io.BytesIO(), dpi=30)
    assert len(axes) == 4 and all(ax.has_data() and ax.get_xlabel() for ax in axes)


def test_a_view_draws_the_right_data_on_the_given_axes(orbit14, cgle_catalogue):
    _, (first, second, third) = plt.subplots(1, 3)
    assert rpo.plot(orbit14, "multipliers", ax=first) is first
    assert [len(line.get_xdata()) for line in first.lines[1:3]] == [4, 3]
    rpo.plot(cgle_catalogue, "exponents", ax=second)
    assert min(second.lines[0].get_ydata()) == pytest.approx(1.8823, abs=1e-4)
    rpo.plot(orbit14, "projection", ax=third, modes=[-1, 3])
    spectrum = np.abs(np.fft.fft(orbit14.state(), norm="forward"))
    assert third.lines[0].get_xydata()[0] == pytest.approx(spectrum[[-1, 3]])


def test_a_diagram_marks_stability_and_bifurcations():
    start = rpo.solve(rpo.Problem("lorenz", rho=20), guess=[7, 7, 19], kind="equilibrium")
    [ax] = rpo.plot(list(rpo.follow(start, "rho", 28)))
    assert [text.get_text() for text in ax.get_legend().texts] == ["stable", "2 unstable", "hopf"]
    assert [line.get_linestyle() for line in ax.lines] == ["-", "--", "None"]
    assert ax.lines[2].get_xdata()[0] == pytest.approx(470 / 19)


def test_a_users_text_is_not_read_as_mathematics(lorenz_orbit):
    figure = rpo.plot(replace(lorenz_orbit, problem=r"$\nonsense{$"), "spectra").figure
    figure.canvas.draw()
    assert figure.texts[0].get_text().startswith(r"\$")


@pytest.mark.parametrize("suffix, magic", [("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_file_formats(tmp_path, ks_orbit, suffix, magic):
    command(["plot", ks_orbit.file, "--view", "spectra", "-o", picture := tmp_path / f"a.{suffix}"])
    assert picture.read_bytes().startswith(magic)


@pytest.mark.slow
def test_a_film_needs_no_display(tmp_path, ks_orbit):
    run("plot", ks_orbit.file, "-o", film := tmp_path / "a.gif", MPLBACKEND="TkAgg", DISPLAY="")
    assert Image.open(film).n_frames > 50


@pytest.mark.slow
def test_snapshots_show_the_field_along_the_orbit(plane_orbit):
    *panels, bar = rpo.plot(plane_orbit, "snapshots").figure.axes
    assert len(panels) == 8 and (panels[4].get_xlabel(), panels[4].get_ylabel()) == ("x", "y")
    assert len({ax.images[0].get_clim() for ax in panels}) == 1 and bar.get_ylabel() == "|A|"
    for number, ax in enumerate(panels):
        state = np.abs(plane_orbit.state(number / 8 * plane_orbit.period))
        half = np.array(state.shape) // 2
        drawn = ax.images[0].get_array()
        assert ax.get_aspect() == 1
        assert drawn[0, len(drawn.T) // 2] == pytest.approx(state[half[0], 0], abs=1e-3)
        assert drawn[len(drawn) // 2, 0] == pytest.approx(state[0, half[1]], abs=1e-3)


def rolls(r=0.3):
    x, y = rpo.coordinates("x y")
    u = rpo.real_fields("u", x, y)
    shifted = lambda f: f + f.diff(x, 2) + f.diff(y, 2)  # noqa: E731
    return rpo.Equation(
        {u: r * u - shifted(shifted(u)) - u**3},
        domain={x: 2 * np.pi, y: 2},
        symmetries={"S": rpo.Translation(x)},
    )


def test_a_real_field_has_a_diverging_scale_in_pictures_and_films():
    guess = 0.6 * np.outer(np.cos(np.arange(16) * np.pi / 8), np.ones(8))
    steady, (_, moving) = rpo.solve(rolls, guess=guess, kind="equilibrium"), plt.subplots()
    film = rpo.animate(steady, ax=moving)
    moving.figure.canvas.draw()
    assert len(list(film.new_frame_seq())) == 90
    for ax in (rpo.plot(steady, "snapshot"), moving):
        [image] = ax.images
        assert image.get_cmap().name == "RdBu_r" and sum(image.get_clim()) == 0
        assert image.get_extent() == pytest.approx([0, 2 * np.pi, 0, 2]) and ax.get_aspect() == 1


def test_observables_put_an_orbit_over_the_cloud_of_a_trajectory(lorenz_orbit, ks_orbit):
    ax = rpo.plot(lorenz_orbit, observables=["x", "x^2"], time=50)
    for line in (ax.lines[0], ax.lines[-1]):
        assert np.ptp(line.get_xdata()) > 20
        np.testing.assert_allclose(line.get_ydata(), line.get_xdata() ** 2)
    ax = rpo.plot(ks_orbit, "observables", time=500)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("energy", "dissipation")
    means = ax.lines[-1].get_xydata()[1:].mean(axis=0)
    assert means == pytest.approx(list(ks_orbit.averages.values()), rel=1e-4)
    with pytest.raises(rpo.InputError, match="did you mean 'energy'"):
        rpo.plot(ks_orbit, observables=["Energy", "dissipation"])


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--view exponents --field nonsense", "unknown field"),
        ("--periods 1e9", "lower --periods"),
        ("--view observables --time 1e12", "lower --time"),
        ("--view snapshot", "needs a spatial domain"),
    ],
)
def test_what_a_picture_cannot_show_is_refused(tmp_path, capsys, lorenz_orbit, flags, message):
    command(f"plot {lorenz_orbit.file} {flags} -o {tmp_path / 'picture.png'}", status=2)
    assert message in capsys.readouterr().err


def test_a_film_of_a_forced_ode_moves_a_point_along_its_orbit():
    orbit = rpo.solve(language.driven_pendulum, period=9.42478, guess=[-0.05, 0.76])
    film = rpo.animate(orbit, ax=(ax := plt.subplots()[1]))
    ax.figure.canvas.draw()
    assert film and ax.lines[-1].get_xydata()[0] == pytest.approx(orbit.state(), abs=1e-3)


def test_a_profile_between_walls_lies_on_its_own_grid():
    def bowed(r=2):
        x = rpo.coordinates("x")
        u = rpo.real_fields("u", x)
        return rpo.Equation(
            {u: r * u + u.diff(x, 2) - u**3}, domain={x: rpo.Walls(np.pi, dirichlet=[u])}
        )

    guess = np.sin((np.arange(16) + 0.5) * np.pi / 16)
    [line] = rpo.plot(rpo.solve(bowed, guess=guess, kind="equilibrium"), "snapshot").lines
    x, u = line.get_data()
    assert x[0] + x[-1] == pytest.approx(np.pi) and u[0] < 0.01 < 1 < u.max()
    np.testing.assert_allclose(u, u[::-1], atol=1e-9)
