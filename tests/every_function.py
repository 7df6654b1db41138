"""Every public function of a stack, with its other arguments filled in."""

import taylorexp as tx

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
}
OF_ONE_STACK = {**MATRIX_FUNCTIONS, "expm_cond": tx.expm_cond}
