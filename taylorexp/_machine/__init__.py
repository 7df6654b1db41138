"""The algorithm: once on the Array API, and beside it the optional fused kernels."""
