"""Dense normal matrices U diag(λ) Uᴴ of any size, whose exponentials have a closed form."""

import numpy as np

import taylorexp as tx
from tests import reference
from tests.cases import gaussian

from .spectral import exp_differences


class NormalStack:
    """`count` matrices `a`, which cycle through `norms`, and as many `upstream` gradients.

    A real one is Q blockdiag(scaled rotations) Qᵀ. Its real parts stay within ±1 at any norm.
    """

    def __init__(self, count, n, dtype="float32", norms=(3, 0.01, 0.4, 9, 30)):
        rng, norms = np.random.default_rng(n), np.array(norms[:count], float)
        is_real, shape = np.dtype(dtype).kind == "f", (len(norms), n)
        u = np.linalg.qr(gaussian((n, n), 1, "float64" if is_real else "complex128"))[0] + 0j
        spectra = rng.uniform(-1, 1, shape) / np.maximum(norms, 1)[:, None]
        spectra = spectra + 1j * rng.uniform(-1, 1, shape)
        if is_real:  # conjugate pairs, and for an odd n one real eigenvalue
            first, second = np.arange(0, n - 1, 2), np.arange(1, n, 2)
            u[:, first] = (u[:, first] + 1j * u[:, second]) / 2**0.5
            u[:, second], spectra[:, second] = u[:, first].conj(), spectra[:, first].conj()
            spectra.imag[:, 2 * len(first) :] = 0
        self._u, self._is_real, self._norms = u, is_real, norms
        self._spectra = spectra * (norms / reference.norm(self._matrices(spectra)))[:, None]
        self._cycle = np.arange(count) % len(norms)
        self._upstream = gaussian((n, n), 1, dtype, seed=1)
        self.a = self._matrices(self._spectra).astype(dtype)[self._cycle]

    @property
    def upstream(self):
        return np.repeat(self._upstream[None], len(self.a), 0)

    def _matrices(self, diagonals):
        return self._rotated(self._u * diagonals[:, None])

    def _rotated(self, left):
        x = left @ self._u.conj().T
        return x.real if self._is_real else x

    def check_value(self, found):
        self._check(found, np.eye(len(self._u)) + self._matrices(np.expm1(self._spectra)))

    def check_gradient(self, found):
        """The gradient is L(Aᴴ, G), by the formula of Daleckii and Krein."""
        inner = self._u.conj().T @ self._upstream @ self._u
        self._check(found, self._rotated(self._u @ (exp_differences(self._spectra.conj()) * inner)))

    def _check(self, found, expected):
        assert (found.shape, found.dtype) == (self.a.shape, self.a.dtype)
        # Rounding A costs its norm, and a sum of n terms about √n. In double, the truth errs too.
        slack = 10 if np.finfo(found.dtype).bits == 32 else 30
        bounds = (
            slack * (self._norms + found.shape[-1] ** 0.5 + 2) * reference.roundoff(found.dtype)
        )
        for k, (truth, bound) in enumerate(zip(expected, bounds, strict=True)):
            error = reference.error(found[k :: len(bounds)], truth)
            assert error < bound, f"at norm {self._norms[k]}"

    def check_expm(self, arrays):
        self.check_value(arrays.run(tx.expm, self.a))

    def check_expm_gradient(self, arrays):
        if arrays.has_autograd:
            value, (gradient,) = arrays.run_with_gradients(tx.expm, self.upstream, self.a)
            self.check_value(value)
        else:
            adjoint = self.a.conj().swapaxes(1, 2)
            gradient = arrays.run(lambda *x: tx.expm_frechet(*x)[1], adjoint, self.upstream)
        self.check_gradient(gradient)
