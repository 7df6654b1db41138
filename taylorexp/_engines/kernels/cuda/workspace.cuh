// The workspace kernel: a team of one or more blocks takes a matrix of any size n, and keeps every
// intermediate matrix in global memory. Each thread holds all the program's numbers, with the same
// bits, so the whole team takes the same branches.
// The source defines BLOCK, MATRICES, COLUMNS, LARGEST_TILE, MOST_BLOCKS and HEADER first; and
// STRETCH, the packs of each matrix that a thread has in flight in a pass over cells.

constexpr int WARPS = BLOCK / 32;

// The start of the scratch memory, after the call's flag. None of it is cleared before a launch.
struct Header {
    unsigned long long flag, posts[MOST_BLOCKS];
    real partial_results[2][MOST_BLOCKS][WARPS];
};
static_assert(sizeof(Header) <= HEADER, "the slots would overlap the header");

// Holds two steps of the factors of a product, or what the warps of a block tell each other.
__shared__ __align__(16) real room[2][PARTS][(2 * BLOCK + 32) * PACK];

// A slot holds a matrix or a column: PARTS planes of n rows, or PARTS rows. Each row takes `pitch`
// numbers, and its padding may hold anything. This block is one of so many that share the work.
struct Share {
    int n, pitch, block, blocks;

    INLINE unsigned rank() const { return block * BLOCK + threadIdx.x; }
    INLINE unsigned threads() const { return blocks * BLOCK; }
    INLINE unsigned at(int part, int i, int j) const { return (part * n + i) * pitch + j; }
};

#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 700
#define __nanosleep(nanoseconds)
#endif

// What a block posts at its barrier of this number. No other content of memory is likely to match.
INLINE unsigned long long stamp(unsigned barrier) { return (barrier + 1ULL) * 0x9e3779b97f4a7c15ULL; }

// The launch is cooperative, so all the blocks are resident. None can be over one barrier ahead.
__device__ __noinline__ void meet(volatile unsigned long long* posts, int block, int blocks, unsigned barrier) {
    if (threadIdx.x == 0) __threadfence(), posts[block] = stamp(barrier);
    __syncwarp();
    LOOP(other, threadIdx.x, blocks, BLOCK) {
        for (unsigned long long seen; seen = posts[other], seen != stamp(barrier) && seen != stamp(barrier + 1);)
            __nanosleep(0);
        __threadfence();
    }
    __syncthreads();
}

// out = left @ right + plus. A block takes square tiles of the result in turn, in which each of its
// 16 x 16 threads has TILE x TILE entries. Every entry is summed in the order of the inner index.
template <int TILE>
__device__ __noinline__ void multiply(Share s, real* out, const real* left, const real* right, const real* plus) {
    constexpr int EDGE = 16 * TILE, RUN = TILE < PACK ? TILE : PACK;
    // A step takes so many terms, for which each thread loads one pack of each factor.
    constexpr int TERMS = BLOCK * PACK / EDGE;
    // The left factor is kept transposed. The gap spreads its writes over the banks.
    constexpr int LEFT_PITCH = EDGE + PACK, RIGHT = TERMS * LEFT_PITCH;
    struct __align__(RUN * sizeof(real)) Run { real at[RUN]; };
    const int t = threadIdx.x, n = s.n, side = (n + EDGE - 1) / EDGE;
    // A warp is 4 x 8 threads, and a thread's entries are runs that lie 16 runs apart.
    const int down = (t / 64 * 4 + t % 32 / 8) * RUN, across = (t / 32 % 2 * 8 + t % 8) * RUN;
    const int left_row = t / (TERMS / PACK), left_term = t % (TERMS / PACK) * PACK;
    const int right_term = t / (EDGE / PACK), right_column = t % (EDGE / PACK) * PACK;
    int turn = 0;
    LOOP(tile, s.block, side * side, s.blocks) {
        const int top = tile / side * EDGE, first = tile % side * EDGE;
        const int row = min(top + left_row, n - 1), column = min(first + right_column, s.pitch - PACK);
        real sum[PARTS][TILE][TILE] = {};
        Pack x[PARTS], y[PARTS];
        const auto fetch = [&](int k) {
            FOR(part, PARTS) {
                x[part] = *(const Pack*)(left + s.at(part, row, min(k + left_term, s.pitch - PACK)));
                y[part] = *(const Pack*)(right + s.at(part, min(k + right_term, n - 1), column));
            }
        };
        fetch(0);
        LOOP(k, 0, n, TERMS) {
            turn ^= 1;
            if (k + TERMS > n) FOR(part, PARTS) FOR(e, PACK) {
                if (k + left_term + e >= n) x[part].at[e] = 0;
                if (k + right_term >= n) y[part].at[e] = 0;
            }
            FOR(part, PARTS) {
                FOR(e, PACK) room[turn][part][(left_term + e) * LEFT_PITCH + left_row] = x[part].at[e];
                *(Pack*)&room[turn][part][RIGHT + right_term * EDGE + right_column] = y[part];
            }
            __syncthreads();
            fetch(k + TERMS);
            FOR(term, TERMS) {
                Run a[PARTS][TILE / RUN], b[PARTS][TILE / RUN];
                FOR(part, PARTS) FOR(r, TILE / RUN) {
                    a[part][r] = *(const Run*)&room[turn][part][term * LEFT_PITCH + 16 * RUN * r + down];
                    b[part][r] = *(const Run*)&room[turn][part][RIGHT + term * EDGE + 16 * RUN * r + across];
                }
                FOR(p, PARTS) FOR(q, PARTS) FOR(i, TILE) FOR(j, TILE) {
                    const real factor = a[p][i / RUN].at[i % RUN];
                    sum[p ^ q][i][j] += (p & q ? -factor : factor) * b[q][j / RUN].at[j % RUN];
                }
            }
        }
        // The addend comes last, so that small products add up first. All its loads precede the stores.
        FOR(stores, 2) if (stores || plus) FOR(part, PARTS) FOR(i, TILE) FOR(r, TILE / RUN) {
            const int own_row = top + i / RUN * 16 * RUN + down + i % RUN, own_column = first + 16 * RUN * r + across;
            const unsigned at = s.at(part, own_row, own_column);
            if (own_row >= n || own_column >= n) continue;
            Run run;
            if (stores) {
                FOR(e, RUN) run.at[e] = sum[part][i][r * RUN + e];
                *(Run*)(out + at) = run;
            } else {
                run = *(const Run*)(plus + at);
                FOR(e, RUN) sum[part][i][r * RUN + e] += run.at[e];
            }
        }
    }
}

// put(part, i, j, get(part, i, j)) for every entry. Neighbouring threads take neighbours in a row.
template <class Get, class Put>
INLINE void copy(Share s, Get get, Put put) {
    constexpr int IN_FLIGHT = 8;
    const unsigned n = s.n, numbers = n * n * PARTS;
    _Pragma("unroll 1") for (unsigned first = s.rank(); first < numbers; first += IN_FLIGHT * s.threads()) {
        real held[IN_FLIGHT];
        FOR(stores, 2) FOR(k, IN_FLIGHT) {
            const unsigned number = first + k * s.threads(), entry = number / PARTS;
            if (number >= numbers) continue;
            if (stores) put(number % PARTS, entry / n, entry % n, held[k]);
            else held[k] = get(number % PARTS, entry / n, entry % n);
        }
    }
}

// What lies outside the array's matrices is zero.
__device__ __noinline__ void read_matrix(Share s, real* to, const stored* from, long long row, long long column, int rows, int columns) {
    copy(s, [&](int part, int i, int j) { return i < rows && j < columns ? widened(from[i * row + j * column + part]) : 0; },
         [&](int part, int i, int j, real x) { to[s.at(part, i, j)] = x; });
}

__device__ __noinline__ void write_matrix(Share s, const real* from, stored* to, long long row, long long column, int rows, int columns) {
    copy(s, [&](int part, int i, int j) { return from[s.at(part, i, j)]; },
         [&](int part, int i, int j, real x) { if (i < rows && j < columns) to[i * row + j * column + part] = rounded(x); });
}

__device__ __noinline__ void transpose(Share s, real* to, const real* from) {
    copy(s, [&](int part, int i, int j) { return from[s.at(part, j, i)]; },
         [&](int part, int i, int j, real x) { to[s.at(part, i, j)] = part ? -x : x; });
}

// B becomes A^-1 B, by Gaussian elimination. One block does it all,
// and each thread takes whole columns of [A B], so this is for the few matrices of a second kernel.
__device__ __noinline__ void eliminate(Share s, real* a, real* b) {
    const int n = s.n, last = PARTS - 1;
    const auto entry = [&](int part, int i, int j) -> real& { return (j < n ? a : b)[s.at(part, i, j % n)]; };
    const auto size = [&](int i, int j) { return fabs(entry(0, i, j)) + last * fabs(entry(last, i, j)); };
    // Entry (i, j) loses entry (row, k) times entry (k, j).
    const auto subtract = [&](int i, int j, int row, int k) {
        FOR(p, PARTS) FOR(q, PARTS) entry(p ^ q, i, j) += (p & q ? 1 : -1) * entry(p, row, k) * entry(q, k, j);
    };
    LOOP(k, 0, n, 1) {
        int pivot = k;
        LOOP(i, k + 1, n, 1) if (size(i, k) > size(pivot, k)) pivot = i;
        if (4 * size(k, k) >= size(pivot, k)) pivot = k;
        const real scale = size(pivot, k), x = entry(0, pivot, k) / scale, y = last * entry(last, pivot, k) / scale;
        const real inverse[2] = {x / ((x * x + y * y) * scale), -y / ((x * x + y * y) * scale)};
        // Column k stays as it was, so its swapped entry is read from the old place.
        LOOP(j, k + 1 + threadIdx.x, 2 * n, BLOCK) {
            real top[PARTS] = {};
            FOR(p, PARTS) FOR(q, PARTS) top[p ^ q] += (p & q ? -1 : 1) * inverse[p] * entry(q, pivot, j);
            FOR(part, PARTS) entry(part, pivot, j) = entry(part, k, j), entry(part, k, j) = top[part];
            LOOP(i, k + 1, n, 1) subtract(i, j, i == pivot ? k : i, k);
        }
        __syncthreads();
    }
    LOOP(j, n + threadIdx.x, 2 * n, BLOCK) LOOP(done, 1, n, 1) LOOP(i, 0, n - done, 1) subtract(i, j, i, n - done);
}

// The ways to combine numbers in a reduction.
struct Sum {
    INLINE static real neutral() { return 0; }
    INLINE static real of(real x, real y) { return x + y; }
};
struct Largest {
    INLINE static real neutral() { return 0; }
    INLINE static real of(real x, real y) { return larger(x, y); }
};
struct Least {
    INLINE static real neutral() { return INFINITE; }
    INLINE static real of(real x, real y) { return fmin(x, y); }
};

template <class Combine>
INLINE real among_lanes(real x) {
    FOR(bit, 5) x = Combine::of(x, __shfl_xor_sync(~0u, x, 1 << bit));
    return x;
}

// Of the threads of this block that have the same lane.
template <class Combine>
INLINE real among_warps(real x) {
    __syncthreads();
    room[0][0][threadIdx.x] = x;
    __syncthreads();
    x = Combine::neutral();
    FOR(warp, WARPS) x = Combine::of(x, room[0][0][32 * warp + threadIdx.x % 32]);
    return x;
}

// The packs of a matrix that a thread has in hand. It has the same ones in every pass over cells.
struct Stretch { unsigned at[STRETCH]; int row[STRETCH], column[STRETCH]; };
typedef Pack Packs[PARTS][STRETCH];

// How a pass uses the slots. Two passes of the same kind need no barrier between them, but for the last.
enum Pass { OWN_CELLS, OWN_ROWS, ONLY_READS, ANY_ENTRIES };

// A slot is named by its first row among the team's.
struct Team : Share {
    Header* header;
    real* slots;
    int tile;
    long long first;    // the matrix in hand
    unsigned barriers;  // so far
    Pass last;

    INLINE static Team of(char* scratch, int n, int pitch, int blocks, int tile) {
        const long long rows = PARTS * (MATRICES * n + COLUMNS);
        real* const slots = (real*)(scratch + HEADER) + blockIdx.x / blocks * rows * pitch;
        return {{n, pitch, int(blockIdx.x % blocks), blocks}, (Header*)scratch, slots, tile, 0, 0, ANY_ENTRIES};
    }

    INLINE int matrix(int k) const { return PARTS * (k * n + COLUMNS); }
    INLINE int column(int k) const { return PARTS * k; }
    INLINE real* address(int slot) const { return slots + (long long)slot * pitch; }
    INLINE real& entry(int slot, int part, int i) const { return address(slot + part)[i]; }
    INLINE real& entry(int slot, int part, int i, int j) const { return address(slot)[at(part, i, j)]; }
    INLINE static void swap(int& x, int& y) { const int old = x; x = y, y = old; }
    INLINE bool any(bool holds) const { return holds; }
    INLINE int lane() const { return threadIdx.x % 32; }

    INLINE void barrier() {
        __syncthreads();
        if (blocks > 1) meet(header->posts + (blockIdx.x - block), block, blocks, ++barriers);
    }
    INLINE void begin(Pass next) {
        if (next != last || next == ANY_ENTRIES) barrier();
        last = next;
    }
    // A later launch may find these posts in its scratch memory. Its first barrier must refuse them.
    INLINE void leave() { while (0 < barriers && barriers < 3) barrier(); }

    // Of all the lanes of one warp of each block. The two tables take turns, so one barrier is enough.
    template <class Combine>
    INLINE real among_blocks(real x) {
        x = among_lanes<Combine>(x);
        if (blocks == 1) return x;
        const auto results = header->partial_results[barriers % 2] + (blockIdx.x - block);
        if (lane() == 0) results[block][threadIdx.x / 32] = x;
        barrier();
        x = Combine::neutral();
        LOOP(other, lane(), blocks, 32) x = Combine::of(x, results[other][threadIdx.x / 32]);
        return among_lanes<Combine>(x);
    }

    INLINE int packs() const { return n * (pitch / PACK); }
    // Past the end of the matrix, the first pack is repeated.
    INLINE Stretch stretch(unsigned start) const {
        Stretch made;
        FOR(k, STRETCH) {
            const unsigned pack = start + k * threads() < packs() ? start + k * threads() : start;
            made.at[k] = pack * PACK, made.row[k] = pack * PACK / pitch, made.column[k] = pack * PACK % pitch;
        }
        return made;
    }
    INLINE void fetch(Packs& x, int slot, const Stretch& own) const {
        FOR(part, PARTS) FOR(k, STRETCH) x[part][k] = *(const Pack*)(address(slot + part * n) + own.at[k]);
    }
    INLINE void put(const Packs& x, int slot, const Stretch& own) const {
        FOR(part, PARTS) FOR(k, STRETCH) if (!k || own.at[k] != own.at[0])
            *(Pack*)(address(slot + part * n) + own.at[k]) = x[part][k];
    }

    INLINE void multiply_add(int out, int left, int right, int plus = -1) {
        begin(ANY_ENTRIES);
        const real* const addend = plus < 0 ? nullptr : address(plus);
        if (tile == 2) multiply<2>(*this, address(out), address(left), address(right), addend);
        else if (tile == 4) multiply<4>(*this, address(out), address(left), address(right), addend);
        else multiply<LARGEST_TILE>(*this, address(out), address(left), address(right), addend);
    }
    INLINE void solve(int a, int b) {
        begin(ANY_ENTRIES);
        if (block == 0) eliminate(*this, address(a), address(b));
    }
    INLINE void adjoint(int out, int x) {
        begin(ANY_ENTRIES);
        transpose(*this, address(out), address(x));
    }

    INLINE Place place(long long inner, long long length, long long steps) const {
        return Place::of(first, true, inner, length, steps);
    }
    // One thread speaks for the matrix.
    INLINE bool speaks() const { return rank() == 0; }
    INLINE long long number() const { return first; }
    INLINE void read(int x, const stored* from, Strides s, Index index) {
        begin(ANY_ENTRIES);
        read_matrix(*this, address(x), from + index.outer * s.outer + index.inner * s.batch, s.row, s.column, s.rows, s.columns);
    }
    INLINE void write(int x, stored* to, Strides s, Index index) {
        begin(ONLY_READS);
        if (index.is_own) write_matrix(*this, address(x), to + index.outer * s.outer + index.inner * s.batch, s.row, s.column, s.rows, s.columns);
    }
};
