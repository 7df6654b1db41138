"""The fused engine: a trace compiled into one kernel, for the CPU or for CUDA."""
