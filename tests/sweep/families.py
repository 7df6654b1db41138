"""Hard matrices. Each family takes a `Draw`, and returns one matrix in double precision."""

import numpy as np

from tests.cases import rate_matrix, with_norm


class Draw:
    """The random parts of one n × n matrix, which will be rounded to `dtype`."""

    def __init__(self, rng, n, dtype, for_logarithm):
        self.rng, self.n, self.for_logarithm = rng, n, for_logarithm
        self.is_complex, self.digits = np.dtype(dtype).kind == "c", np.finfo(dtype).precision + 1
        self.decades = np.log10(float(np.finfo(dtype).max))
        self.units = np.ones(n)

    def one_of(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def power_of_ten(self, low, high, shape=None):
        return 10 ** self.rng.uniform(low, high, shape)

    def gaussian(self):
        real, imaginary = self.rng.standard_normal((2, self.n, self.n))
        return real + 1j * imaginary if self.is_complex else real

    def integers(self):
        return np.round(2 * self.gaussian())

    def unitary(self):
        return np.linalg.qr(self.gaussian())[0]

    def mild(self):
        """A well-conditioned argument of the function."""
        a = with_norm(self.gaussian(), self.power_of_ten(-1, 1))
        return with_norm(a, 1.5) + 2 * np.eye(self.n) if self.for_logarithm else a

    def eigenvalues(self):
        if self.for_logarithm:
            return self.power_of_ten(-1, 1, self.n)
        return self.rng.uniform(-5, 2, self.n)

    def disguised(self, a):
        """`a` itself, or in a permuted, a unitary or an integer basis."""
        lower = np.eye(self.n) + np.tril(self.rng.integers(-1, 2, a.shape), -1)
        order, q = self.rng.permutation(self.n), self.unitary()
        sheared = lower @ a @ np.round(np.linalg.inv(lower))
        return self.one_of(a, a[order][:, order], q @ a @ q.conj().T, sheared)


def mixed_units(draw):
    draw.units = 2 ** np.round(draw.rng.uniform(-0.5, 0.5, draw.n) * draw.decades)
    a = draw.mild()
    return draw.one_of(a, a, np.triu(a)) * draw.units[:, None] / draw.units


def graded(draw):
    grades, g = draw.power_of_ten(-draw.digits / 2, 0, draw.n), draw.gaussian()
    definite = grades[:, None] * (g @ g.conj().T + np.eye(draw.n)) * grades
    if draw.for_logarithm:
        return draw.one_of(definite, grades[:, None] ** 2 * draw.mild())
    rates = rate_matrix(grades[:, None] ** 2 * abs(g))
    stiff = draw.one_of(-definite, rates, np.triu(rates))
    return with_norm(stiff, draw.power_of_ten(0, draw.digits))


def singular(draw):
    """Its entries are integers, so it is exactly singular in every dtype."""
    rank = draw.rng.integers(1, draw.n)
    x, y = (draw.integers()[:, :rank] for _ in range(2))
    triangle = np.triu(draw.integers(), 1) + np.diag(draw.rng.permutation(draw.n))
    a = draw.one_of(x @ x.conj().T, x @ y.conj().T, triangle, np.triu(triangle, 1))
    return a if draw.for_logarithm else -a / 4


def nearly_singular(draw):
    values = draw.eigenvalues()
    values[0] = draw.power_of_ten(-draw.digits - 2, -2)
    return draw.disguised(np.diag(values) + draw.one_of(0, 1) * np.triu(draw.gaussian(), 1))


def nonnormal(draw):
    steep = np.triu(draw.gaussian(), 1) * draw.power_of_ten(0.5, 1 + draw.digits / draw.n / 1.5)
    return draw.disguised(np.diag(draw.eigenvalues()) + steep)


def defective(draw):
    value = np.ceil(4 * draw.eigenvalues()[0]) / 4
    jordan = value * np.eye(draw.n) + 2.0 ** draw.rng.integers(-3, 7) * np.eye(draw.n, k=1)
    jordan[-1, 0] = draw.one_of(0, 0, draw.power_of_ten(-draw.digits, -3))
    return draw.disguised(jordan)


def _turned(draw, gap):
    """A matrix with eigenvalues at an angle of `gap` from the negative axis, or its logarithm."""
    a = np.diag(draw.eigenvalues()).astype(draw.gaussian().dtype)
    turn = np.array([[0, -1], [1, 0]])
    if not draw.for_logarithm:
        a[:2, :2] = turn * (np.pi * draw.one_of(1, 3, 101) - gap)
    elif draw.one_of(True, False) and (draw.is_complex or not gap):
        a[0, 0] *= -np.exp(1j * gap) if gap else -1
    else:
        a[:2, :2] = a[0, 0] * (np.sin(gap) * turn - np.cos(gap) * np.eye(2))
    return draw.disguised(a)


def on_the_cut(draw):
    return draw.one_of(_turned(draw, 0), _turned(draw, 0), draw.gaussian().real)


def near_the_cut(draw):
    return _turned(draw, draw.one_of(-1, 1) * draw.power_of_ten(-draw.digits, -1))


def tiny(draw):
    a = draw.mild() * draw.power_of_ten(-0.9 * draw.decades, -3)
    near_one = np.eye(draw.n) + draw.gaussian() * draw.power_of_ten(-draw.digits, -2)
    return draw.one_of(a, near_one) if draw.for_logarithm else a


def huge(draw):
    a, size = draw.mild(), draw.power_of_ten(3, 0.9 * draw.decades)
    if draw.for_logarithm:
        return a * size
    first = np.diag(np.arange(draw.n) == 0)
    skew = (a - a.conj().T) * draw.power_of_ten(1, draw.digits / 2)
    shifted = a + draw.one_of(-1, 1) * draw.rng.uniform(1, 2) * draw.decades * np.eye(draw.n)
    return draw.one_of(a - size * first, np.triu(a) + size * first[:, ::-1], skew, shifted)


FAMILIES = {
    family.__name__: family
    for family in (
        *(mixed_units, graded, singular, nearly_singular, nonnormal),
        *(defective, on_the_cut, near_the_cut, tiny, huge),
    )
}
