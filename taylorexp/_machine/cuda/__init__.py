"""The CUDA kernel: a trace written in C for one size, with its matrices in registers."""
