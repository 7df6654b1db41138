"""The action exp(tA) B of a sparse matrix or an operator. `action` is the entry point.

A constant that is called heuristic is not derived, and no measurement that tuned it is on record.
"""
