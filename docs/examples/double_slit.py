"""A wave packet through a double slit, on a grid of 300 × 300 points.

With a file name as argument, this also draws it.
"""

import sys
import time

import numpy as np
import scipy.sparse as sp

import taylorexp as tx

SIDE, WAVELENGTH, WALL, SLITS_APART = 300, 8, 100, 24
X, Y = np.meshgrid(np.arange(SIDE), np.arange(SIDE) - (SIDE - 1) / 2)
IS_OPEN = (X // 2 != WALL // 2) | (np.abs(np.abs(Y) - SLITS_APART / 2) < 3)


def wave_function(times):
    second_difference = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    wall = sp.diags_array(IS_OPEN.ravel() * 1.0)
    hamiltonian = -0.5 * wall @ sp.kronsum(second_difference, second_difference) @ wall
    packet = np.exp(-(((X - 50) / 18) ** 2) - (Y / 36) ** 2 + 2j * np.pi * X / WAVELENGTH)
    packet = (packet / np.linalg.norm(packet)).ravel()
    return tx.expm_multiply(hamiltonian, packet, t=-1j * times).reshape(-1, SIDE, SIDE)


def draw(file, times, densities):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.5), layout="constrained")
    for axes, t, density in zip(figure.subplots(1, len(times)), times, densities, strict=True):
        picture = np.where(IS_OPEN, density, np.nan) ** 0.5
        axes.imshow(picture, "magma", vmax=0.6 * np.nanmax(picture))
        axes.set(title=f"t = {t}", xticks=[], yticks=[])
    figure.savefig(file, dpi=100)


def main(file=None):
    times, start = np.array([0, 70, 150, 260]), time.perf_counter()
    densities = np.abs(wave_function(times)) ** 2
    print(f"{SIDE**2:,} unknowns at {len(times)} times take {time.perf_counter() - start:.1f} s")
    if file:
        draw(file, times, densities)
    return densities


if __name__ == "__main__":
    main(*sys.argv[1:])
