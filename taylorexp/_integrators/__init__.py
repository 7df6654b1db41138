"""The Lie-group integrators: their formulas, the loops over steps, and the state that they move."""
