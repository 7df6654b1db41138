"""The mathematics. Each function is one program, written for one matrix."""
