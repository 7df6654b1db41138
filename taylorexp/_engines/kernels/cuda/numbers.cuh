// What every kernel shares: its numbers, and how it finds the caller's arrays.
// The source defines real, the type of the arithmetic, and DOUBLE, FORMAT and PARTS first.

#define FOR(i, stop) _Pragma("unroll") for (int i = 0; i < (stop); ++i)
#define LOOP(i, start, stop, step) _Pragma("unroll 1") for (int i = (start); i < (stop); i += (step))
#define INLINE __device__ __forceinline__

constexpr int PACK = 16 / sizeof(real);  // numbers in one wide load
struct __align__(16) Pack { real at[PACK]; };

#if DOUBLE
#define INFINITE __longlong_as_double(0x7ff0000000000000LL)
#define NOT_A_NUMBER __longlong_as_double(0x7ff8000000000000LL)
INLINE real from_bits(long long bits) { return __longlong_as_double(bits); }
// These round the exponent field up, and write it.
INLINE real ceil_log2(real x) {
    return int((__double_as_longlong(x) + 0xfffffffffffffULL) >> 52 & 2047) - 1023;
}
INLINE real power_of_two(real k) { return __longlong_as_double((int(k) + 1023ULL) << 52); }
// Sizes are in the order of their bits, with NaN last.
INLINE real larger(real x, real y) {
    return __longlong_as_double(max(__double_as_longlong(x) + 0ULL, __double_as_longlong(y) + 0ULL));
}
#else
#define INFINITE __int_as_float(0x7f800000)
#define NOT_A_NUMBER __int_as_float(0x7fc00000)
INLINE real from_bits(long long bits) { return __int_as_float(int(bits)); }
INLINE real ceil_log2(real x) { return int((__float_as_int(x) + 0x7fffffU) >> 23 & 255) - 127; }
INLINE real power_of_two(real k) { return __int_as_float((int(k) + 127U) << 23); }
INLINE real larger(real x, real y) {
    return __int_as_float(max(__float_as_int(x) + 0U, __float_as_int(y) + 0U));
}
#endif

// The caller's arrays hold `stored` numbers, which may be narrower than the arithmetic.
#define FLOAT16 1
#define BFLOAT16 2
#define FLOAT32 3
#define FLOAT64 4

#if FORMAT == FLOAT16 || FORMAT == BFLOAT16
typedef unsigned short stored;
#if FORMAT == FLOAT16
// From NVIDIA's libdevice. The header cuda_fp16.h does not come with NVRTC.
extern "C" __device__ float __nv_half2float(stored);
extern "C" __device__ stored __nv_float2half_rn(float);
INLINE real widened(stored x) { return __nv_half2float(x); }
INLINE stored rounded(float x) { return __nv_float2half_rn(x); }
#else
INLINE real widened(stored x) { return __int_as_float((x + 0U) << 16); }
INLINE stored rounded(float x) {
    const unsigned bits = __float_as_int(x);
    return x != x ? 0x7fff : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;  // ties go to even
}
#endif
#else
#if FORMAT == FLOAT32
typedef float stored;
#else
typedef double stored;
#endif
INLINE real widened(stored x) { return x; }
INLINE stored rounded(real x) { return x; }
#endif

// A stride in bytes, as a count of stored numbers.
INLINE long long in_numbers(long long bytes) { return bytes >> (sizeof(stored) / 4 + 1); }

// An array of a batch: its strides, which count stored numbers, and the shape of its matrices.
struct Strides { long long batch, row, column, outer, rows, columns; };
// Where a matrix is in such an array, and whether it is one to write.
struct Index { long long outer, inner; bool is_own; };

struct Place {
    long long outer, inner, first;  // `first` is the first step of its run, which has so many:
    int steps;
    bool is_own;

    // Of matrix k of a batch with this inner axis, length of a run, and number of steps.
    INLINE static Place of(long long k, bool is_own, long long inner, long long length, long long steps) {
        const long long outer = k / inner, left = steps - outer * length;
        return {outer, k - outer * inner, outer * length, int(left < length ? left : length), is_own};
    }
    INLINE Index at() const { return {outer, inner, is_own}; }
    INLINE Index at(real turn, bool reverse) const {
        const int done = min(int(turn), steps - 1);
        return {first + (reverse ? steps - 1 - done : done), inner, is_own && int(turn) < steps};
    }
};
