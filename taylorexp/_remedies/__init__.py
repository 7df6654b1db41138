"""What is done for a matrix that a program has flagged. `table.py` is the place to start."""
