"""What is done about a matrix that a program has flagged."""
