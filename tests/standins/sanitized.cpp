// One launch in a process of its own, for a sanitizer to watch. sanitized.py writes its input.
#include <dlfcn.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#include "grid.h"

static void read_into(void* to, long bytes) {
  if (fread(to, 1, bytes, stdin) != (size_t)bytes) abort();
}

static long read_word() {
  long word;
  read_into(&word, sizeof word);
  return word;
}

// Only one thread runs at a time, and turns pass sooner within one core.
static void stay_on_this_core() {
  cpu_set_t cores;
  CPU_ZERO(&cores);
  CPU_SET(sched_getcpu(), &cores);
  sched_setaffinity(0, sizeof cores, &cores);
}

int main(int, char** command) {
  void* library = dlopen(command[1], RTLD_NOW);
  if (!library) return fputs(dlerror(), stderr), 1;
  auto kernel = (const Kernel*)dlsym(library, "kernel_description");
  const long blocks = read_word(), threads = read_word();
  long values[512], lengths[512];
  char* buffers[512];
  void* arguments[512];
  for (int k = 0; k < kernel->count; ++k) {
    arguments[k] = &(values[k] = read_word());
    if (!kernel->is_pointer[k]) continue;
    // A pointer comes as an offset into the bytes that follow, which get just the room they need.
    lengths[k] = read_word();
    read_into(buffers[k] = (char*)malloc(lengths[k]), lengths[k]);
    values[k] += (long)buffers[k];
  }
  stay_on_this_core();
  run_grid(kernel, arguments, 0, blocks, threads, false);
  for (int k = 0; k < kernel->count; ++k)
    if (kernel->is_pointer[k]) fwrite(buffers[k], 1, lengths[k], stdout);
}
