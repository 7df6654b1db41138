// The register kernel: how threads share a matrix. It is padded to SIDE x SIDE tiles of
// TILE x TILE entries, one tile to a thread.
// A team goes through the code in step: a warp, with all the matrices that
// fit in it, or the block, with one. Only the two factors of a product pass through shared memory.
// The source defines N, SIDE, TILE, SOLVES, UNROLLS, BLOCK, CARRIED and RESIDENT first.

// On sm_75 the bounds checks of a padded tile would spill from 128 registers, so the cap is lifted.
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 800 && N != SIDE * TILE
#undef RESIDENT
#define RESIDENT 1
#endif

constexpr int GROUP = SIDE * SIDE;             // threads of one matrix
constexpr int TEAM = GROUP > 32 ? GROUP : 32;  // threads
constexpr int HELD = TEAM / GROUP;             // matrices of one team
constexpr int PADDED = SIDE * TILE;
constexpr int NUMBERS = N * N * PARTS;         // of one matrix

// A factor is kept by its inner index, in runs of one tile's numbers. The gaps move neighbouring
// threads, and matrices, to other banks.
constexpr int RUN = TILE == 3 ? 4 : TILE;
constexpr int PITCH = SIDE * RUN + (SIDE > 2 ? RUN : 0);
constexpr int PLANE = PADDED * PITCH;
constexpr int FACTORS = SIDE > 1 ? 2 * PARTS * PLANE + (SIDE == 2 ? 2 * RUN : 0) : 0;
// Loads and stores are staged in lines, of a row or a whole matrix, an odd number apart.
constexpr int LINE = SIDE > 1 ? N * PARTS : NUMBERS;
constexpr int STAGE = HELD * NUMBERS / LINE * (LINE | 1);
// The registers that a loop hands from one step to the next.
constexpr int STATE = CARRIED * PARTS * TILE * TILE * sizeof(real) / 4;
// Terms of a product in one turn of its loop. With all in flight, a fuller thread would spill, and
// so does one with tiles of 3 x 3. Even a small product was seen to spill from a STATE of 48.
constexpr int UNROLLED = !UNROLLS ? 1
                       : RESIDENT > 1 && N <= 32 && TILE != 3 ? 32
                       : STATE > 32 && PADDED <= 8 ? TILE : 8;
// A row of a tile is one wide load.
constexpr bool WIDE = PADDED == N && TILE * PARTS == PACK;
// A linear system is kept as [A B], by rows an odd number apart.
constexpr int EQUATION = 2 * N * PARTS + 1, SYSTEM = SOLVES * (N * EQUATION | 1);
constexpr int WORK = HELD * (FACTORS > SYSTEM ? FACTORS : SYSTEM);
constexpr int ROOM = ((WORK > STAGE ? WORK : STAGE) + PACK - 1) / PACK * PACK;

typedef real Tile[PARTS][TILE][TILE];
struct __align__(RUN * sizeof(real) > 16 ? 16 : RUN * sizeof(real)) Run { real at[RUN]; };
struct __align__(PACK * sizeof(stored)) StoredPack { stored at[PACK]; };

struct Team {
    real* room;
    unsigned rank;     // of this thread in its team
    long long first;   // of its matrices
    int held;          // how many there are

    INLINE static Team of(real* room, long long first, long long count) {
        return {room, threadIdx.x % TEAM, first, int(count - first < HELD ? count - first : HELD)};
    }

    INLINE int slot() const { return rank / GROUP; }
    INLINE int down() const { return rank / SIDE % SIDE; }
    INLINE int across() const { return rank % SIDE; }
    INLINE bool on_diagonal() const { return down() == across(); }
    INLINE bool has_row(int i) const { return PADDED == N || down() * TILE + i < N; }
    INLINE bool has_column(int j) const { return PADDED == N || across() * TILE + j < N; }
    INLINE bool is_below(int i, int j) const { return down() * TILE + i > across() * TILE + j; }
    INLINE bool has(int i, int j) const { return has_row(i) && has_column(j); }

    INLINE void barrier() const {
        if (GROUP > 32) __syncthreads(); else __syncwarp();
    }
    // A thread that has a whole matrix waits for nobody, but to load and store.
    INLINE void wait() const { if (SIDE > 1) barrier(); }
    INLINE bool any(bool holds) const {
        return SIDE == 1 ? holds : GROUP > 32 ? __syncthreads_or(holds) : __any_sync(~0u, holds);
    }

    // The value of the thread on the diagonal in this row of tiles.
    INLINE real from_diagonal(real x) const {
        return SIDE == 1 ? x : __shfl_sync(~0u, x, down(), SIDE);
    }

    INLINE void as_row(real* columns, const real* rows) const {
        if (GROUP <= 32) {
            FOR(j, TILE) columns[j] = SIDE == 1 ? rows[j] : __shfl_sync(~0u, rows[j], across() * SIDE, GROUP);
            return;
        }
        wait();
        if (on_diagonal()) FOR(i, TILE) room[down() * TILE + i] = rows[i];
        wait();
        FOR(j, TILE) columns[j] = room[across() * TILE + j];
    }

    // For a block: each warp's value for this column of tiles.
    INLINE void post(real x) const {
        wait();
        if (rank % 32 < SIDE) room[rank / 32 * SIDE + across()] = x;
        wait();
    }
    INLINE real posted(int warp) const { return room[warp * SIDE + across()]; }

    INLINE Run* run(int right, int part, int inner, int tile) const {
        const int plane = right * PARTS + part;
        return (Run*)(room + slot() * FACTORS + plane * PLANE + inner * PITCH + tile * RUN);
    }

    // Both factors list the inner index in the same shuffled order, which spreads the writes.
    INLINE void offer(const Tile& left, const Tile& right) const {
        if (SIDE > 1) FOR(part, PARTS) FOR(k, TILE) {
            Run column = {}, row = {};
            FOR(i, TILE) column.at[i] = left[part][i][k], row.at[i] = right[part][k][i];
            *run(0, part, k * SIDE + across(), down()) = column;
            *run(1, part, k * SIDE + down(), across()) = row;
        }
    }

    // Of two factors that have been offered. Their padding may hold anything.
    INLINE void multiply(Tile& sum, const Tile& left, const Tile& right) const {
        FOR(part, PARTS) FOR(i, TILE) FOR(j, TILE) sum[part][i][j] = 0;
        _Pragma("unroll UNROLLED") for (int k = 0; k < PADDED; ++k) {
            if (PADDED > N && k % SIDE * TILE + k / SIDE >= N) continue;
            Run x[PARTS], y[PARTS];
            FOR(part, PARTS) {
                if (SIDE > 1) x[part] = *run(0, part, k, down()), y[part] = *run(1, part, k, across());
                else FOR(i, TILE) x[part].at[i] = left[part][i][k], y[part].at[i] = right[part][k][i];
            }
            FOR(p, PARTS) FOR(q, PARTS) FOR(i, TILE) FOR(j, TILE)
                sum[p ^ q][i][j] += (p & q ? -x[p].at[i] : x[p].at[i]) * y[q].at[j];
        }
    }

    // Loads and stores go through the room, so that neighbouring threads touch neighbouring numbers.
    INLINE real& staged(unsigned number) const { return room[number + number / LINE * (~LINE & 1)]; }
    INLINE real& staged(int part, int i, int j) const {
        const int column = (across() * TILE + j) * PARTS + part, row = down() * TILE + i;
        return SIDE > 1 ? room[(slot() * N + row) * (LINE | 1) + column]
                        : room[slot() * (LINE | 1) + row * N * PARTS + column];
    }

    INLINE void adjoint(Tile& out, const Tile& x) const {
        if (SIDE > 1) {
            barrier();
            FOR(part, PARTS) FOR(i, TILE) FOR(j, TILE) if (has(i, j)) staged(part, i, j) = x[part][i][j];
            barrier();
        }
        FOR(part, PARTS) FOR(i, TILE) FOR(j, TILE) {
            const int row = across() * TILE + j, column = (down() * TILE + i) * PARTS + part;
            const real entry = SIDE == 1 ? x[part][j][i] : has(i, j) ? room[(slot() * N + row) * (LINE | 1) + column] : 0;
            out[part][i][j] = part ? -entry : entry;
        }
    }

    INLINE real* coefficient(int i, int j) const { return room + slot() * SYSTEM + i * EQUATION + j * PARTS; }
    INLINE static real size(const real* z) { return PARTS > 1 ? fabs(z[0]) + fabs(z[PARTS - 1]) : fabs(z[0]); }
    // to = keep * to + sign * x * y
    INLINE static void combine(real* to, bool keep, real sign, const real* x, const real* y) {
        real sum[PARTS];
        FOR(part, PARTS) sum[part] = keep ? to[part] : 0;
        FOR(p, PARTS) FOR(q, PARTS) sum[p ^ q] += (p & q ? -sign : sign) * x[p] * y[q];
        FOR(part, PARTS) to[part] = sum[part];
    }

    // B becomes A^-1 B, by Gaussian elimination. Each thread takes whole columns of [A B].
    INLINE void solve(const Tile& a, Tile& b) const {
        wait();
        FOR(part, PARTS) FOR(i, TILE) FOR(j, TILE) if (has(i, j)) {
            real* place = coefficient(down() * TILE + i, across() * TILE + j);
            place[part] = a[part][i][j], place[N * PARTS + part] = b[part][i][j];
        }
        LOOP(k, 0, N, 1) {
            wait();
            int pivot = k;
            real largest = 0;
            LOOP(i, k + 1, N, 1) if (size(coefficient(i, k)) > largest) largest = size(coefficient(pivot = i, k));
            if (4 * size(coefficient(k, k)) >= largest) pivot = k;
            const real scale = size(coefficient(pivot, k));
            real inverse[PARTS], square = 0;
            FOR(part, PARTS) inverse[part] = coefficient(pivot, k)[part] / scale, square += inverse[part] * inverse[part];
            FOR(part, PARTS) inverse[part] /= (part ? -square : square) * scale;
            // Column k stays as it was, so its swapped entry is read from the old place.
            LOOP(j, k + 1 + rank % GROUP, 2 * N, GROUP) {
                real top[PARTS];
                combine(top, false, 1, inverse, coefficient(pivot, j));
                FOR(part, PARTS) coefficient(pivot, j)[part] = coefficient(k, j)[part], coefficient(k, j)[part] = top[part];
                LOOP(i, k + 1, N, 1) combine(coefficient(i, j), true, -1, coefficient(i == pivot ? k : i, k), top);
            }
        }
        wait();
        LOOP(j, N + rank % GROUP, 2 * N, GROUP) LOOP(done, 1, N, 1) LOOP(i, 0, N - done, 1)
            combine(coefficient(i, j), true, -1, coefficient(i, N - done), coefficient(N - done, j));
        wait();
        FOR(part, PARTS) FOR(i, TILE) FOR(j, TILE)
            b[part][i][j] = has(i, j) ? coefficient(down() * TILE + i, N + across() * TILE + j)[part] : 0;
    }

    // A team that is not full repeats its last matrix.
    INLINE Place place(long long inner, long long length, long long steps) const {
        return Place::of(first + min(slot(), held - 1), slot() < held, inner, length, steps);
    }

    // One thread speaks for each matrix.
    INLINE bool speaks() const { return rank % GROUP == 0 && slot() < held; }
    INLINE long long number() const { return first + slot(); }

    // Each thread moves its own tile. What lies outside the array's matrices is zero.
    INLINE void read(Tile& x, const stored* from, Strides s, Index at) const {
        from += at.outer * s.outer + at.inner * s.batch;
        FOR(i, TILE) FOR(j, TILE) FOR(part, PARTS) {
            const int row = down() * TILE + i, column = across() * TILE + j;
            x[part][i][j] = row < s.rows && column < s.columns ? widened(from[row * s.row + column * s.column + part]) : 0;
        }
    }

    INLINE void write(const Tile& x, stored* to, Strides s, Index at) const {
        to += at.outer * s.outer + at.inner * s.batch;
        if (at.is_own) FOR(i, TILE) FOR(j, TILE) FOR(part, PARTS) {
            const int row = down() * TILE + i, column = across() * TILE + j;
            if (row < s.rows && column < s.columns) to[row * s.row + column * s.column + part] = rounded(x[part][i][j]);
        }
    }

    // Strides count stored numbers.
    INLINE void load(Tile& x, const stored* from, long long batch, long long row, long long column) const {
        from += first * batch;
        if (WIDE && column == PARTS && (batch | row | (long long)from / sizeof(stored)) % PACK == 0) {
            from += min(slot(), held - 1) * batch + down() * TILE * row + across() * PACK;
            FOR(i, TILE) {
                const StoredPack pack = *(const StoredPack*)(from + i * row);
                FOR(j, TILE) FOR(part, PARTS) x[part][i][j] = widened(pack.at[(j * PARTS + part) % PACK]);
            }
            return;
        }
        barrier();
        if (batch == NUMBERS && row == N * PARTS && column == PARTS && held == HELD) {
            FOR(k, (HELD * NUMBERS + TEAM - 1) / TEAM) {
                const int number = k * TEAM + rank;
                if (number < HELD * NUMBERS) staged(number) = widened(from[number]);
            }
        } else {
            _Pragma("unroll 4") for (unsigned number = rank; number < HELD * NUMBERS; number += TEAM) {
                const int matrix = number / NUMBERS, part = number % PARTS;
                const int slow = number / PARTS / N % N, fast = number / PARTS % N;
                const int i = row < column ? fast : slow, j = row < column ? slow : fast;
                // A team that is not full repeats its last matrix.
                const stored* source = from + (matrix < held ? matrix : held - 1) * batch;
                staged(((matrix * N + i) * N + j) * PARTS + part) = widened(source[i * row + j * column + part]);
            }
        }
        barrier();
        FOR(part, PARTS) FOR(i, TILE) FOR(j, TILE) x[part][i][j] = has(i, j) ? staged(part, i, j) : 0;
        if (SOLVES && SIDE == 1) barrier();  // each thread then solves in the room, waiting for nobody
    }

    INLINE void store(stored* to, const Tile& x) const {
        to += first * NUMBERS;
        if (WIDE && (long long)to % sizeof(StoredPack) == 0) {
            if (slot() < held) FOR(i, TILE) {
                StoredPack pack;
                FOR(j, TILE) FOR(part, PARTS) pack.at[(j * PARTS + part) % PACK] = rounded(x[part][i][j]);
                ((StoredPack*)to)[(slot() * N + down() * TILE + i) * SIDE + across()] = pack;
            }
            return;
        }
        barrier();
        FOR(part, PARTS) FOR(i, TILE) FOR(j, TILE) if (has(i, j)) staged(part, i, j) = x[part][i][j];
        barrier();
        FOR(k, (HELD * NUMBERS + TEAM - 1) / TEAM) {
            const int number = k * TEAM + rank;
            if (number < held * NUMBERS) to[number] = rounded(staged(number));
        }
    }
};
