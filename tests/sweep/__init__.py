"""Every dense function, value and gradient, on every route, on seeded hard matrices.

    families.py    the matrices
    functions.py   the calls, each with its truth
    truths.py      the truths, in high precision
    routes.py      the libraries, engines and devices
    judge.py       a case, and the verdict on one result

`python -m tests.sweep --help` lists the options.
"""
