"""Every public function of a stack, with its other arguments filled in."""

import numpy as np

import taylorexp as tx


def _product_of_one_step(a):
    """What is no stack of square matrices is passed as it is, for `expm_product` to refuse."""
    shape = np.shape(a)
    if len(shape) < 2 or shape[-1] != shape[-2] or hasattr(a, "toarray"):
        return tx.expm_product(a)
    is_array = hasattr(a, "dtype") and not isinstance(a, np.matrix)
    return tx.expm_product(a[None, ...] if is_array else [a])


LOGARITHMS = {"logm": tx.logm, "sqrtm": tx.sqrtm, "powm": lambda a: tx.powm(a, -1.5)}
MATRIX_FUNCTIONS = {
    "expm": tx.expm,
    "expm1m": tx.expm1m,
    "expm_frechet": lambda a: tx.expm_frechet(a, a)[1],
    "expm_multiply": lambda a: tx.expm_multiply(a, a, t=0.5),
    "expm at a time": lambda a: tx.expm(a, t=1),
    "discretize": lambda a: tx.discretize(a, 0.5, q=a).q,
    "phim": lambda a: tx.phim(a, 2),
    "cosm": tx.cosm,
    "sinm": tx.sinm,
    "polyvalm": lambda a: tx.polyvalm([0.5, -1, 0, 2, 1, 3], a),
    "geometric_sum": lambda a: tx.geometric_sum(a, 19),
    "expm_product": _product_of_one_step,
    **LOGARITHMS,
}
OF_ONE_STACK = {**MATRIX_FUNCTIONS, "expm_cond": tx.expm_cond}


def in_domain(function, a):
    """Return the NumPy stack `a`, or for a logarithm or power, `a` with a dominant diagonal."""
    if function not in LOGARITHMS.values():
        return a
    shift = 1 + 2 * np.abs(a).sum(-1).max(initial=0)
    return (a + shift * np.eye(a.shape[-1])).astype(a.dtype)
