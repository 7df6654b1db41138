"""The CPU kernel: SIMD code compiled by LLVM, kept on disk, and run on all cores."""
