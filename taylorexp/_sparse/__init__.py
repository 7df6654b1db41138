"""The action exp(tA) B of a sparse matrix or an operator. `action` is the entry point."""
