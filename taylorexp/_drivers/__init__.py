"""Algorithms that run on the host, and call programs or a library's own operations."""
