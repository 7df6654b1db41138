"""The CUDA kernel: one thread for each small matrix, written in C for one size and ladder."""
