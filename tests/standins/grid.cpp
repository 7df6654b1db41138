// Runs a grid on the CPU, block by block. The threads of a block take turns, each running until it
// must wait. They are fibres, or with -DREAL_THREADS threads of the system, for ThreadSanitizer.
// A block that sleeps lets the next one run, as a cooperative grid needs. They share one shared
// memory, so only a kernel that keeps nothing there while it sleeps can do so.
//
// This file is never instrumented, so that sanitizer does not see the turns. It is told only of the
// order that a barrier promises, and so reports every race that a GPU would be free to lose.
#include "grid.h"

#include <linux/futex.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>
#include <xmmintrin.h>

Dim blockIdx, threadIdx, blockDim, gridDim;

namespace {

constexpr unsigned WARP = 32, MOST_THREADS = 1024, LAUNCHER = MOST_THREADS;
constexpr long STACK_BYTES = 256 * 1024 + 64;  // the 64 spreads the stacks over the cache
constexpr unsigned FLUSH_BITS = 0x8040;        // of MXCSR: for results, and for operands

enum State { READY, AT_WARP_BARRIER, AT_SHUFFLE, AT_VOTE, AT_BLOCK_BARRIER, DONE };

struct Thread {
  State state;
  unsigned long long offered, received;
  unsigned partner;  // of a shuffle
  unsigned warp_barriers, block_barriers, blocks;  // how many it has passed
};

// A block that has started, with its own range of the threads.
struct Resident {
  unsigned block, next_thread;
  bool has_threads, is_busy;
};

Thread all_threads[MOST_THREADS];
unsigned base;  // the first thread of the running block
Thread* threads;
bool is_asleep;
const Kernel* kernel;
void** arguments;

[[noreturn]] void fail(const char* reason) {
  fprintf(stderr, "block %u: %s\n", blockIdx.x, reason);
  abort();
}

void live();

#ifdef REAL_THREADS

extern "C" void __tsan_acquire(void*), __tsan_release(void*);
void publish(void* token) { __tsan_release(token); }
void observe(void* token) { __tsan_acquire(token); }

int has_turn[MOST_THREADS + 1];
pthread_t handles[MOST_THREADS];

void await_turn(unsigned self) {
  while (!__atomic_exchange_n(&has_turn[self], 0, __ATOMIC_ACQUIRE))
    syscall(SYS_futex, &has_turn[self], FUTEX_WAIT_PRIVATE, 0, nullptr);
}

void give_turn(unsigned to) {
  __atomic_store_n(&has_turn[to], 1, __ATOMIC_RELEASE);
  syscall(SYS_futex, &has_turn[to], FUTEX_WAKE_PRIVATE, 1);
}

void switch_to(unsigned from, unsigned to) {
  give_turn(to);
  await_turn(from);
}

void start_thread(unsigned t) {
  auto body = [](void* self) -> void* {
    await_turn((unsigned long)self);
    live();
    return nullptr;
  };
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, 8 * STACK_BYTES);
  if (pthread_create(&handles[t], &attributes, body, (void*)(unsigned long)t))
    fail("no more threads can be started");
}

void end_thread(unsigned t) {
  give_turn(t);
  pthread_join(handles[t], nullptr);
}

#else

void publish(void*) {}
void observe(void*) {}

// swapcontext would make a system call at every turn.
extern "C" void swap_stacks(void** from, void* to);
asm(R"(
  .pushsection .text
  swap_stacks:
  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
  mov %rsp, (%rdi)
  mov %rsi, %rsp
  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
  ret
  .popsection
)");

void* stack_pointers[MOST_THREADS + 1];

void switch_to(unsigned from, unsigned to) {
  swap_stacks(&stack_pointers[from], stack_pointers[to]);
}

void start_thread(unsigned t) {
  static char* stacks = (char*)aligned_alloc(64, MOST_THREADS * STACK_BYTES);
  void** top = (void**)(stacks + (t + 1) * STACK_BYTES);
  top[-2] = (void*)live;  // where swap_stacks returns to, after its six registers
  stack_pointers[t] = top - 8;
}

void end_thread(unsigned) {}

#endif

// Lets threads [first, stop) go on, if all that have not ended wait as `state` says.
bool release(unsigned first, unsigned stop, State state) {
  bool any_vote = false, any_waits = false;
  for (unsigned t = first; t < stop; ++t) {
    if (threads[t].state == DONE) continue;
    if (threads[t].state != state) return false;
    any_waits = true;
    any_vote |= threads[t].offered != 0;
  }
  for (unsigned t = first; t < stop; ++t) {
    Thread& thread = threads[t];
    if (thread.state == DONE) continue;
    if (state == AT_SHUFFLE && threads[thread.partner].state == DONE)
      fail("a shuffle reads a thread that has ended");
    thread.received = state == AT_SHUFFLE ? threads[thread.partner].offered : any_vote;
    thread.state = READY;
  }
  return any_waits;
}

// A warp runs as far as it can before the next one starts, which shows a missing block barrier.
unsigned next_after(unsigned self) {
  const unsigned count = blockDim.x, first = self / WARP * WARP;
  const unsigned stop = first + WARP < count ? first + WARP : count;
  for (unsigned t = self + 1; t < stop; ++t)
    if (threads[t].state == READY) return t;
  for (int state = AT_WARP_BARRIER; state <= AT_VOTE; ++state)
    if (release(first, stop, State(state))) break;
  for (unsigned t = first; t < count; ++t)
    if (threads[t].state == READY) return t;
  release(0, count, AT_BLOCK_BARRIER);
  for (unsigned t = 0; t < count; ++t)
    if (threads[t].state == READY) return t;
  for (unsigned t = 0; t < count; ++t)
    if (threads[t].state != DONE) fail("deadlock: threads wait at different kinds of barrier");
  return LAUNCHER;
}

unsigned long long wait(State state, unsigned long long offered = 0) {
  const unsigned self = threadIdx.x;
  threads[self].state = state;
  threads[self].offered = offered;
  const unsigned next = threadIdx.x = next_after(self);
  if (next != self) switch_to(base + self, next == LAUNCHER ? next : base + next);
  return threads[self].received;
}

// Tokens alternate, or a thread that is late to leave one barrier would learn of the next.
unsigned long long wait_in_order(long (&tokens)[2], unsigned& passed, State state, int vote = 0) {
  long* token = &tokens[passed++ % 2];
  publish(token);
  const unsigned long long received = wait(state, vote);
  observe(token);
  return received;
}

void require_whole_warp(unsigned mask) {
  if (mask != ~0u) fail("the stand-in has only masks of a whole warp");
}

// The next block takes over the shared memory, so the end of a block is a barrier too.
void live() {
  static long tokens[2];
  for (Thread& self = threads[threadIdx.x]; blockIdx.x < gridDim.x;) {
    self.warp_barriers = self.block_barriers = 0;
    kernel->entry(arguments);
    wait_in_order(tokens, self.blocks, DONE);
  }
}

void run_in_turns(unsigned next_block) {
  Resident residents[MOST_THREADS] = {};
  const unsigned room = MOST_THREADS / blockDim.x;
  for (unsigned k = 0, busy = 0; busy || next_block < gridDim.x;) {
    Resident& resident = residents[k];
    threads = all_threads + (base = k * blockDim.x);
    if (!resident.is_busy && next_block < gridDim.x) {
      for (unsigned t = 0; t < blockDim.x; ++t) {
        if (!resident.has_threads) threads[t] = {}, start_thread(base + t);
        threads[t].state = READY;
      }
      resident = {next_block++, 0, true, true}, ++busy;
    }
    if (resident.is_busy) {
      blockIdx.x = resident.block, is_asleep = false;
      switch_to(LAUNCHER, base + (threadIdx.x = resident.next_thread));
      resident.next_thread = threadIdx.x;
      if (!is_asleep) resident.is_busy = false, --busy;
    }
    if (is_asleep && gridDim.x > room) fail("a grid that waits for itself must be resident");
    if (busy) k = (k + 1) % room;
  }
  blockIdx.x = gridDim.x;
  for (unsigned k = 0; k < room && residents[k].has_threads; ++k)
    for (unsigned t = 0; t < blockDim.x; ++t) end_thread(k * blockDim.x + t);
}

}  // namespace

int __syncthreads_or(int vote) {
  static long tokens[2];
  return wait_in_order(tokens, threads[threadIdx.x].block_barriers, AT_BLOCK_BARRIER, vote);
}

void __syncwarp(unsigned mask) {
  static long tokens[MOST_THREADS / WARP][2];
  require_whole_warp(mask);
  wait_in_order(tokens[threadIdx.x / WARP], threads[threadIdx.x].warp_barriers, AT_WARP_BARRIER);
}

void let_others_run() {
  is_asleep = true;
  switch_to(base + threadIdx.x, LAUNCHER);
}

int __any_sync(unsigned mask, int vote) {
  require_whole_warp(mask);
  return wait(AT_VOTE, vote);
}

unsigned long long shuffle_bits(unsigned mask, unsigned long long bits, unsigned thread) {
  require_whole_warp(mask);
  threads[threadIdx.x].partner = thread;
  return wait(AT_SHUFFLE, bits);
}

void run_grid(const Kernel* launched, void** given, unsigned first_block, unsigned blocks,
              unsigned threads, bool flush_subnormals) {
  if (!threads || threads > MOST_THREADS) fail("a block has 1 to 1024 threads");
  const unsigned control = _mm_getcsr();
  if (flush_subnormals) _mm_setcsr(control | FLUSH_BITS);
  kernel = launched, arguments = given;
  gridDim = {blocks, 1, 1}, blockDim = {threads, 1, 1};
  if (kernel->cooperates)
    run_in_turns(first_block);
  else
    for (blockIdx.x = first_block; blockIdx.x < blocks; ++blockIdx.x)
      for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) kernel->entry(arguments);
  _mm_setcsr(control);
}
