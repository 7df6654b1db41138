// What a kernel, the runner of its grid and whoever launches it know of each other.
#pragma once

struct Dim {
  unsigned x, y, z;
};

// A compiled kernel exports one of these, named `kernel_description`.
struct Kernel {
  void (*entry)(void** arguments);
  bool cooperates;  // whether a thread ever waits for another
  int count;        // of parameters
  int sizes[512];
  bool is_pointer[512];
};

extern "C" {
extern Dim blockIdx, threadIdx, blockDim, gridDim;

void run_grid(const Kernel* kernel, void** arguments, unsigned first_block, unsigned blocks,
              unsigned threads, bool flush_subnormals);

// Barriers, which order memory.
int __syncthreads_or(int vote);
void __syncwarp(unsigned mask = ~0u);

// The other blocks of the grid. The C library has taken the name __nanosleep.
void let_others_run();

// Exchanges within a warp. As on a GPU, these do not order memory.
int __any_sync(unsigned mask, int vote);
unsigned long long shuffle_bits(unsigned mask, unsigned long long bits, unsigned thread);
}
