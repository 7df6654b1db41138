"""The language that programs are written in: its meaning, its tracer, and rewrites of a trace."""
