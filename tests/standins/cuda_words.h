// The words of CUDA C that taylorexp's and CuPy's kernels use, in plain C++.
#include <assert.h>
#include <math.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include <initializer_list>
#include <type_traits>
#include <utility>

#include "grid.h"

#define __global__
#define __device__
#define __host__
#define __shared__ static  // blocks run one after another
#define __forceinline__ inline
#define __noinline__
#define __nanosleep(nanoseconds) let_others_run()
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))

struct __align__(8) float2 { float x, y; };
struct __align__(16) float4 { float x, y, z, w; };
struct __align__(16) double2 { double x, y; };

inline void __syncthreads() { __syncthreads_or(0); }

template <class T>
T __shfl_sync(unsigned mask, T x, int lane, int width = 32) {
  unsigned long long bits = 0;
  memcpy(&bits, &x, sizeof x);
  bits = shuffle_bits(mask, bits, threadIdx.x / width * width + (lane & (width - 1)));
  memcpy(&x, &bits, sizeof x);
  return x;
}

template <class T>
T __shfl_xor_sync(unsigned mask, T x, int flip, int width = 32) {
  return __shfl_sync(mask, x, threadIdx.x ^ flip, width);
}

inline unsigned atomicExch(unsigned* to, unsigned x) { return __atomic_exchange_n(to, x, __ATOMIC_RELAXED); }
inline void __threadfence() {}
extern "C" inline float __nv_half2float(unsigned short x) { return __builtin_bit_cast(_Float16, x); }
extern "C" inline unsigned short __nv_float2half_rn(float x) { return __builtin_bit_cast(unsigned short, _Float16(x)); }
inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline float __int_as_float(int x) { return __builtin_bit_cast(float, x); }
inline int __float_as_int(float x) { return __builtin_bit_cast(int, x); }
inline double __longlong_as_double(long long x) { return __builtin_bit_cast(double, x); }
inline long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }

#define MIN_AND_MAX(T, least, greatest)      \
  inline T min(T a, T b) { return least; }   \
  inline T max(T a, T b) { return greatest; }
#define OF_INTEGERS(T) MIN_AND_MAX(T, a < b ? a : b, a > b ? a : b)
OF_INTEGERS(int)
OF_INTEGERS(unsigned)
OF_INTEGERS(long)
OF_INTEGERS(unsigned long)
OF_INTEGERS(long long)
OF_INTEGERS(unsigned long long)
MIN_AND_MAX(float, fminf(a, b), fmaxf(a, b))
MIN_AND_MAX(double, fmin(a, b), fmax(a, b))
#undef OF_INTEGERS
#undef MIN_AND_MAX

namespace standin {

template <class... Parameters, size_t... k>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<k...>) {
  kernel(*static_cast<Parameters*>(arguments[k])...);
}

// A driver is given the address of each argument, and must know the sizes.
template <auto kernel, class... Parameters>
constexpr Kernel describe(void (*)(Parameters...), bool cooperates) {
  return {
      [](void** arguments) { call(kernel, arguments, std::index_sequence_for<Parameters...>{}); },
      cooperates,
      sizeof...(Parameters),
      {sizeof(Parameters)...},
      {std::is_pointer_v<Parameters>...}};
}

}  // namespace standin
