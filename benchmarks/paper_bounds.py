"""Sections 3.2 and 5.1 of the paper: the errors of L, B, U and BBG, and their orders."""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import numpyro_watson as nw

# (a, c). At large c, BBG shows its order so near r = a/c that rounding hides the error of B.
CASES = [(0.5, 2.5), (3.0, 10.0)]
NAMES = ("L", "B", "U", "BBG")
PAPER_ORDERS = {"r = 0": (1, 2, 3, 2), "r = a/c": (2, 3, 2, 0), "r = 1": (3, 2, 1, 1)}


def relative_errors(a: np.ndarray, c: float, kappa: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """r = g(a, c; κ), and the errors (4, ...) of the four estimates of κ from it."""
    r = nw.kummer_ratio(a, c, kappa)
    estimates = np.array([*nw.kappa_bounds(a, c, r), nw.inverse_kummer_ratio(a, c, r, "bbg")])
    return np.asarray(r), np.abs(estimates / kappa - 1)


def orders(a: float, c: float) -> dict[str, np.ndarray]:
    """One more than the power of the distance from each point with which the error vanishes.

    So an error that tends to a constant has order 1, and one that grows as 1/distance has order 0.
    """
    approaches = {
        "r = 0": (0, np.array([-1e3, -2e3]) * c),
        "r = a/c": (a / c, np.array([2e-3, 1e-3])),
        "r = 1": (1, np.array([1e3, 2e3]) * c),
    }
    found = {}
    for name, (point, kappa) in approaches.items():
        r, errors = relative_errors(a, c, kappa)
        found[name] = 1 + np.diff(np.log(errors))[:, 0] / np.diff(np.log(np.abs(r - point)))
    return found


def save(figure: Figure, path: Path) -> None:
    figure.supylabel("relative error in κ")
    figure.legend(figure.axes[0].lines[:4], NAMES, loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=90)


def draw_varying_c(path: Path) -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    for ax, c in zip(figure.subplots(1, 4, sharey=True), (10, 100, 1000, 10_000), strict=True):
        size = np.geomspace(1e-3, 200, 400) * c
        r, errors = relative_errors(0.5, c, np.concatenate([-size[::-1], size]))
        ax.loglog(r / (1 - r), errors.T)
        ax.axvline(0.5 / (c - 0.5), color="0.7", linewidth=0.8, zorder=0)
        ax.set(title=f"a = 1/2, c = {c}", xlabel="r / (1 − r)", ylim=(1e-10, 1e3))
    save(figure, path)


def draw_varying_a(path: Path) -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    share, cases = np.linspace(0.01, 0.99, 400), [(10, -100), (10, 5), (1000, -200), (1000, 5000)]
    for ax, (c, kappa) in zip(figure.subplots(1, 4, sharey=True), cases, strict=True):
        ax.semilogy(share, relative_errors(share * c, c, np.array(float(kappa)))[1].T)
        ax.set(title=f"c = {c}, κ = {kappa}".replace("-", "−"), xlabel="a / c", ylim=(1e-7, 20))
    save(figure, path)


def main(command_line: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(), help="for two pictures")
    folder = parser.parse_args(command_line).folder
    draw_varying_c(folder / "bounds_varying_c.png")
    draw_varying_a(folder / "bounds_varying_a.png")
    for a, c in CASES:
        print(f"Orders at a = {a:g}, c = {c:g}: measured (paper)")
        for point, found in orders(a, c).items():
            cells = zip(NAMES, found, PAPER_ORDERS[point], strict=True)
            print(
                f"{point:8}", *(f"{name:>4} {ours:5.2f} ({given})" for name, ours, given in cells)
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
