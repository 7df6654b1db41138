"""The CUDA kernels: a trace written in C, with its matrices in registers or in a workspace."""
