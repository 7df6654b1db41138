"""Interpolates between two rigid motions along a screw, beside a blend of their entries."""

import sys

import numpy as np

import taylorexp as tx

# In the plane: a turn by 150° and a shift.
END = tx.expm([[0, -2.618, 5.0], [2.618, 0, -4.0], [0, 0, 0]])
ARROW = np.array([[0, 0.5, 0, 0], [-0.15, 0, 0.15, -0.15], [1, 1, 1, 1]])


def main(picture=None):
    shares = np.linspace(0, 1, 13)
    poses = tx.powm(END, shares)
    if picture:
        import matplotlib.pyplot as plt

        blends = np.eye(3) + shares[:, None, None] * (END - np.eye(3))
        figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
        for stack, colour, name in (poses, "C0", "powm"), (blends, "C1", "a blend of entries"):
            for k, (x, y, _) in enumerate(stack @ ARROW):
                axes.fill(x, y, colour, label=None if k else name)
        axes.set_aspect("equal")
        axes.legend()
        figure.savefig(picture, dpi=110)
    return poses


if __name__ == "__main__":
    main(*sys.argv[1:])
