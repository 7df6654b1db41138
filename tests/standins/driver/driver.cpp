// A stand-in libcuda.so.1: two devices (sm_80, sm_90) in host memory, primary contexts only.
// Work waits in its stream until someone synchronises, so a launch on the wrong stream shows.
// Rules marked POLICY are our own choice; NVIDIA's documentation does not fix them.
#include <cuda.h>

#include <cstdlib>
#include <cstring>
#include <deque>
#include <functional>
#include <map>
#include <mutex>
#include <set>
#include <string>
#include <vector>

#include "cubin.h"
#include "grid.h"

using Work = std::function<void()>;

struct CUgraph_st {
  std::vector<Work> nodes;
};

struct CUstream_st {
  CUcontext context;
  std::deque<Work> queue;
  size_t sent = 0, done = 0;
  CUgraph capture = nullptr;
  bool spoiled = false;
};

struct CUctx_st {
  int device, architecture, retained = 0;
  CUresult fault = CUDA_SUCCESS;
  CUstream_st legacy{this};
};

struct CUevent_st {
  CUstream stream;
  size_t position;
};

struct CUmod_st {
  CUcontext context;
  Cubin cubin;
};

struct CUfunc_st {
  CUcontext context;
  unsigned most_threads;
  const Kernel* kernel;
};

struct Allocation {
  size_t size;
  CUcontext context;
};

extern "C" {
const Kernel* (*standin_build_kernel)(const char* source, const char* name);  // set from Python
bool standin_skips_launches;
int standin_launches;
}

constexpr int VERSION = 13000;

// The containers are never destroyed: PyTorch calls the driver while the process exits.
static CUctx_st contexts[] = {{0, 80}, {1, 90}};
static auto& streams = *new std::set<CUstream>{&contexts[0].legacy, &contexts[1].legacy};
static auto& functions = *new std::set<CUfunction>;
static auto& memory = *new std::map<CUdeviceptr, Allocation>;
static auto& pinned = *new std::map<CUdeviceptr, Allocation>;
static thread_local std::vector<CUcontext> current_contexts;
static std::recursive_mutex lock;
static bool initialised;

// Every call returns a status, so its checks are macros that may return.
#define REQUIRE(condition, error) \
  if (!(condition)) return CUDA_ERROR_##error
#define TRY(call) \
  if (CUresult error = (call)) return error
#define ENTER                  \
  std::lock_guard guard(lock); \
  REQUIRE(initialised, NOT_INITIALIZED)
#define ENTER_DEVICE(device) \
  ENTER;                     \
  REQUIRE(device == 0 || device == 1, INVALID_DEVICE)
#define ENTER_CONTEXT \
  ENTER;              \
  REQUIRE(!current_contexts.empty(), INVALID_CONTEXT)
#define ENTER_STREAM(stream) \
  ENTER;                     \
  TRY(resolve(stream))

static CUresult resolve(CUstream& stream) {
  if (stream && stream != CU_STREAM_LEGACY) {
    REQUIRE(streams.count(stream), INVALID_HANDLE);
    return CUDA_SUCCESS;
  }
  REQUIRE(!current_contexts.empty(), INVALID_CONTEXT);
  stream = &current_contexts.back()->legacy;
  return CUDA_SUCCESS;
}

static CUresult send(CUstream stream, Work work) {
  REQUIRE(!stream->spoiled, STREAM_CAPTURE_INVALIDATED);
  if (stream->capture)
    stream->capture->nodes.push_back(work);
  else
    stream->queue.push_back(work), ++stream->sent;
  return CUDA_SUCCESS;
}

static void drain(CUstream stream, size_t until) {
  while (stream->done < until) {
    Work work = stream->queue.front();
    stream->queue.pop_front();
    ++stream->done;
    work();
  }
}

// Every capture is treated as CU_STREAM_CAPTURE_MODE_GLOBAL.
static CUresult forbid_capture() {
  for (CUstream stream : streams)
    if (stream->capture) {
      stream->spoiled = true;
      return CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED;
    }
  return CUDA_SUCCESS;
}

// POLICY: a fault is reported once. On a GPU it lasts until the process ends.
static CUresult take_fault(CUcontext context) {
  CUresult fault = context->fault;
  context->fault = CUDA_SUCCESS;
  return fault;
}

static CUcontext owner(CUdeviceptr pointer, const std::map<CUdeviceptr, Allocation>& in = memory) {
  auto found = in.upper_bound(pointer);
  if (found == in.begin()) return nullptr;
  --found;
  return pointer < found->first + found->second.size ? found->second.context : nullptr;
}

static bool fits(const Cubin& cubin, CUcontext context) {
  return cubin.architecture / 10 == context->architecture / 10 &&
         cubin.architecture <= context->architecture;
}

CUresult cuInit(unsigned flags) {
  REQUIRE(!flags, INVALID_VALUE);
  initialised = true;
  return CUDA_SUCCESS;
}

CUresult cuDriverGetVersion(int* value) {
  *value = VERSION;
  return CUDA_SUCCESS;
}

CUresult cuGetErrorString(CUresult, const char** text) {
  *text = "error of the stand-in driver";
  return CUDA_SUCCESS;
}

// NVRTC looks this up by name once it finds a driver, and crashes if it is not there.
CUresult cuGetExportTable(const void** table, const CUuuid*) {
  *table = nullptr;
  return CUDA_ERROR_NOT_SUPPORTED;
}

CUresult cuDeviceGetCount(int* count) {
  ENTER;
  *count = 2;
  return CUDA_SUCCESS;
}

CUresult cuDeviceGet(CUdevice* device, int ordinal) {
  ENTER_DEVICE(ordinal);
  *device = ordinal;
  return CUDA_SUCCESS;
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute what, CUdevice device) {
  ENTER_DEVICE(device);
  switch (what) {
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR:
      *value = contexts[device].architecture / 10;
      return CUDA_SUCCESS;
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR:
      *value = contexts[device].architecture % 10;
      return CUDA_SUCCESS;
    case CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT:
      *value = 2;
      return CUDA_SUCCESS;
    case CU_DEVICE_ATTRIBUTE_MAX_THREADS_PER_BLOCK:
      *value = 1024;
      return CUDA_SUCCESS;
    default:
      return CUDA_ERROR_NOT_SUPPORTED;
  }
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) {
  ENTER_DEVICE(device);
  ++(*context = &contexts[device])->retained;
  return CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxRelease(CUdevice device) {
  ENTER_DEVICE(device);
  REQUIRE(contexts[device].retained, INVALID_CONTEXT);
  --contexts[device].retained;
  return CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxGetState(CUdevice device, unsigned* flags, int* active) {
  ENTER_DEVICE(device);
  *flags = 0;
  *active = contexts[device].retained > 0;
  return CUDA_SUCCESS;
}

CUresult cuCtxGetCurrent(CUcontext* context) {
  ENTER;
  *context = current_contexts.empty() ? nullptr : current_contexts.back();
  return CUDA_SUCCESS;
}

CUresult cuCtxGetDevice(CUdevice* device) {
  ENTER_CONTEXT;
  *device = current_contexts.back()->device;
  return CUDA_SUCCESS;
}

CUresult cuCtxPushCurrent(CUcontext context) {
  ENTER;
  REQUIRE(context == contexts || context == contexts + 1, INVALID_CONTEXT);
  current_contexts.push_back(context);
  return CUDA_SUCCESS;
}

CUresult cuCtxPopCurrent(CUcontext* context) {
  ENTER_CONTEXT;
  if (context) *context = current_contexts.back();
  current_contexts.pop_back();
  return CUDA_SUCCESS;
}

CUresult cuCtxSetCurrent(CUcontext context) {
  ENTER;
  if (!current_contexts.empty()) current_contexts.pop_back();
  return context ? cuCtxPushCurrent(context) : CUDA_SUCCESS;
}

CUresult cuCtxSynchronize() {
  ENTER_CONTEXT;
  TRY(forbid_capture());
  for (CUstream stream : streams)
    if (stream->context == current_contexts.back()) drain(stream, stream->sent);
  return take_fault(current_contexts.back());
}

// A blocking stream is ordered with the legacy stream, so here it is that stream.
CUresult cuStreamCreate(CUstream* stream, unsigned flags) {
  ENTER_CONTEXT;
  streams.insert(*stream = flags & CU_STREAM_NON_BLOCKING ? new CUstream_st{current_contexts.back()}
                                                          : &current_contexts.back()->legacy);
  return CUDA_SUCCESS;
}

CUresult cuStreamSynchronize(CUstream stream) {
  ENTER_STREAM(stream);
  if (stream->capture) return forbid_capture();
  drain(stream, stream->sent);
  return take_fault(stream->context);
}

CUresult cuEventCreate(CUevent* event, unsigned) {
  ENTER_CONTEXT;
  *event = new CUevent_st{&current_contexts.back()->legacy, 0};
  return CUDA_SUCCESS;
}

CUresult cuEventRecord(CUevent event, CUstream stream) {
  ENTER_STREAM(stream);
  *event = {stream, stream->sent};
  return CUDA_SUCCESS;
}

CUresult cuEventSynchronize(CUevent event) {
  ENTER;
  drain(event->stream, event->position);
  return CUDA_SUCCESS;
}

CUresult cuStreamWaitEvent(CUstream stream, CUevent event, unsigned) {
  ENTER_STREAM(stream);
  return send(stream, [then = *event] { drain(then.stream, then.position); });
}

CUresult cuStreamBeginCapture(CUstream stream, CUstreamCaptureMode) {
  ENTER_STREAM(stream);
  REQUIRE(stream != &stream->context->legacy, STREAM_CAPTURE_UNSUPPORTED);
  REQUIRE(!stream->capture, ILLEGAL_STATE);
  stream->capture = new CUgraph_st;
  return CUDA_SUCCESS;
}

CUresult cuStreamIsCapturing(CUstream stream, CUstreamCaptureStatus* status) {
  ENTER_STREAM(stream);
  *status = CUstreamCaptureStatus(!!stream->capture + stream->spoiled);
  return CUDA_SUCCESS;
}

CUresult cuStreamEndCapture(CUstream stream, CUgraph* graph) {
  ENTER_STREAM(stream);
  REQUIRE(stream->capture, ILLEGAL_STATE);
  *graph = stream->spoiled ? nullptr : stream->capture;
  stream->capture = nullptr;
  stream->spoiled = false;
  REQUIRE(*graph, STREAM_CAPTURE_INVALIDATED);
  return CUDA_SUCCESS;
}

CUresult cuGraphGetNodes(CUgraph graph, CUgraphNode* nodes, size_t* count) {
  REQUIRE(!nodes, NOT_SUPPORTED);
  *count = graph->nodes.size();
  return CUDA_SUCCESS;
}

CUresult cuGraphInstantiate(CUgraphExec* exec, CUgraph graph, unsigned long long) {
  *exec = (CUgraphExec)graph;
  return CUDA_SUCCESS;
}

CUresult cuGraphLaunch(CUgraphExec exec, CUstream stream) {
  ENTER_STREAM(stream);
  for (Work& work : ((CUgraph)exec)->nodes) TRY(send(stream, work));
  return CUDA_SUCCESS;
}

// Fresh memory reads as NaN. Allocating during a capture is allowed: PyTorch does, in relaxed mode.
CUresult cuMemAlloc(CUdeviceptr* pointer, size_t size) {
  ENTER_CONTEXT;
  REQUIRE(size, INVALID_VALUE);
  void* block = aligned_alloc(512, (size + 511) / 512 * 512);
  REQUIRE(block, OUT_OF_MEMORY);
  memory[*pointer = (CUdeviceptr)memset(block, 255, size)] = {size, current_contexts.back()};
  return CUDA_SUCCESS;
}

CUresult cuMemFree(CUdeviceptr pointer) {
  ENTER_CONTEXT;
  TRY(cuCtxSynchronize());
  REQUIRE(memory.erase(pointer), INVALID_VALUE);
  free((void*)pointer);
  return CUDA_SUCCESS;
}

CUresult cuMemHostAlloc(void** pointer, size_t size, unsigned) {
  ENTER_CONTEXT;
  TRY(forbid_capture());
  pinned[(CUdeviceptr)(*pointer = malloc(size))] = {size, current_contexts.back()};
  return CUDA_SUCCESS;
}

CUresult cuMemFreeHost(void* pointer) {
  ENTER;
  REQUIRE(pinned.erase((CUdeviceptr)pointer), INVALID_VALUE);
  free(pointer);
  return CUDA_SUCCESS;
}

CUresult cuPointerGetAttribute(void* value, CUpointer_attribute what, CUdeviceptr pointer) {
  ENTER;
  REQUIRE(what == CU_POINTER_ATTRIBUTE_MEMORY_TYPE, NOT_SUPPORTED);
  REQUIRE(owner(pointer) || owner(pointer, pinned), INVALID_VALUE);
  *(unsigned*)value = owner(pointer) ? CU_MEMORYTYPE_DEVICE : CU_MEMORYTYPE_HOST;
  return CUDA_SUCCESS;
}

// Pinned memory is read in the stream's order. Other host memory is read before the call returns,
// and all host memory is written by then.
CUresult cuMemcpyAsync(CUdeviceptr to, CUdeviceptr from, size_t size, CUstream stream) {
  ENTER_STREAM(stream);
  const bool in_order = owner(from) || owner(from, pinned);
  if (!owner(to) || !in_order) {
    if (stream->capture) return forbid_capture();
  }
  if (!owner(to)) {
    TRY(cuStreamSynchronize(stream));
    memmove((void*)to, (void*)from, size);
    return CUDA_SUCCESS;
  }
  if (in_order) return send(stream, [=] { memmove((void*)to, (void*)from, size); });
  return send(stream,
              [to, kept = std::string((char*)from, size)] { kept.copy((char*)to, kept.size()); });
}

CUresult cuMemsetD8Async(CUdeviceptr to, unsigned char value, size_t size, CUstream stream) {
  ENTER_STREAM(stream);
  return send(stream, [=] { memset((void*)to, value, size); });
}

CUresult cuModuleLoadData(CUmodule* out, const void* image) {
  ENTER_CONTEXT;
  TRY(forbid_capture());  // POLICY: some drivers may allow this
  auto cubin = read_cubin((const char*)image);
  REQUIRE(cubin, INVALID_IMAGE);
  REQUIRE(fits(*cubin, current_contexts.back()), NO_BINARY_FOR_GPU);
  *out = new CUmod_st{current_contexts.back(), *cubin};
  return CUDA_SUCCESS;
}

CUresult cuModuleGetFunction(CUfunction* out, CUmodule module, const char* name) {
  REQUIRE(module, INVALID_HANDLE);
  REQUIRE(module->cubin.most_threads.count(name), NOT_FOUND);
  // This takes Python's lock, so not under ours.
  const Kernel* kernel = standin_build_kernel(module->cubin.source.c_str(), name);
  REQUIRE(kernel, UNKNOWN);
  ENTER;
  *out = new CUfunc_st{module->context, module->cubin.most_threads[name], kernel};
  functions.insert(*out);
  return CUDA_SUCCESS;
}

CUresult cuLaunchKernel(CUfunction function, unsigned blocks, unsigned blocks_y, unsigned blocks_z,
                        unsigned threads, unsigned threads_y, unsigned threads_z,
                        unsigned shared_bytes, CUstream stream, void** arguments, void** extra) {
  ENTER_STREAM(stream);
  REQUIRE(functions.count(function), INVALID_HANDLE);
  REQUIRE(!current_contexts.empty(), INVALID_CONTEXT);
  REQUIRE(function->context == current_contexts.back() && function->context == stream->context,
          INVALID_HANDLE);
  REQUIRE(blocks && blocks < 1u << 31 && threads && threads <= function->most_threads,
          INVALID_VALUE);
  // Limits of the stand-in.
  REQUIRE(blocks_y == 1 && blocks_z == 1 && threads_y == 1 && threads_z == 1, NOT_SUPPORTED);
  REQUIRE(!shared_bytes && !extra, NOT_SUPPORTED);
  const Kernel* kernel = function->kernel;
  REQUIRE(arguments || !kernel->count, INVALID_VALUE);
  std::vector<std::string> values;  // copied now, as the real driver does
  for (int k = 0; k < kernel->count; ++k)
    values.emplace_back((char*)arguments[k], kernel->sizes[k]);
  ++standin_launches;
  if (standin_skips_launches) return CUDA_SUCCESS;  // for timing the host
  return send(stream, [=]() mutable {
    std::vector<void*> addresses;
    for (int k = 0; k < kernel->count; ++k) {
      addresses.push_back(values[k].data());
      // POLICY: a pointer to the host or to the other device faults, whether it is used or not.
      CUdeviceptr pointer = kernel->is_pointer[k] ? *(CUdeviceptr*)addresses[k] : 0;
      if (pointer && owner(pointer) != stream->context) {
        stream->context->fault = CUDA_ERROR_ILLEGAL_ADDRESS;
        return;
      }
    }
    run_grid(kernel, addresses.data(), 0, blocks, threads, false);
  });
}

CUresult cuLaunchCooperativeKernel(CUfunction function, unsigned blocks, unsigned blocks_y,
                                   unsigned blocks_z, unsigned threads, unsigned threads_y,
                                   unsigned threads_z, unsigned shared_bytes, CUstream stream,
                                   void** arguments) {
  if (blocks * threads > 1024) return CUDA_ERROR_COOPERATIVE_LAUNCH_TOO_LARGE;
  return cuLaunchKernel(function, blocks, blocks_y, blocks_z, threads, threads_y, threads_z,
                        shared_bytes, stream, arguments, nullptr);
}

// cuda-bindings asks for every function by its plain name and the version of its signature.
CUresult cuGetProcAddress(const char* name, void** address, int version, cuuint64_t,
                          CUdriverProcAddressQueryResult* status) {
#define EXPORT(function)       \
  {                            \
    #function, (void*)function \
  }
  static const std::map<std::string, void*> table = {EXPORT(cuInit),
                                                     EXPORT(cuDriverGetVersion),
                                                     EXPORT(cuGetErrorString),
                                                     EXPORT(cuGetProcAddress),
                                                     EXPORT(cuDeviceGetCount),
                                                     EXPORT(cuDeviceGet),
                                                     EXPORT(cuDeviceGetAttribute),
                                                     EXPORT(cuDevicePrimaryCtxRetain),
                                                     EXPORT(cuDevicePrimaryCtxRelease),
                                                     EXPORT(cuDevicePrimaryCtxGetState),
                                                     EXPORT(cuCtxGetCurrent),
                                                     EXPORT(cuCtxGetDevice),
                                                     EXPORT(cuCtxPushCurrent),
                                                     EXPORT(cuCtxPopCurrent),
                                                     EXPORT(cuCtxSetCurrent),
                                                     EXPORT(cuCtxSynchronize),
                                                     EXPORT(cuStreamCreate),
                                                     EXPORT(cuStreamSynchronize),
                                                     EXPORT(cuEventCreate),
                                                     EXPORT(cuEventRecord),
                                                     EXPORT(cuEventSynchronize),
                                                     EXPORT(cuStreamWaitEvent),
                                                     EXPORT(cuStreamBeginCapture),
                                                     EXPORT(cuStreamIsCapturing),
                                                     EXPORT(cuStreamEndCapture),
                                                     EXPORT(cuGraphGetNodes),
                                                     EXPORT(cuGraphInstantiateWithFlags),
                                                     EXPORT(cuGraphLaunch),
                                                     EXPORT(cuMemAlloc),
                                                     EXPORT(cuMemFree),
                                                     EXPORT(cuMemcpyAsync),
                                                     EXPORT(cuMemsetD8Async),
                                                     EXPORT(cuModuleLoadData),
                                                     EXPORT(cuModuleGetFunction),
                                                     EXPORT(cuLaunchCooperativeKernel),
                                                     EXPORT(cuLaunchKernel)};
  *address = nullptr;
  REQUIRE(version <= VERSION, INVALID_VALUE);
  if (auto found = table.find(name); found != table.end()) *address = found->second;
  // From version 13 these two names mean functions with other parameters.
  if (version >= 13000 &&
      (*address == (void*)cuCtxGetDevice || *address == (void*)cuCtxSynchronize))
    *address = nullptr;
  if (status)
    *status = *address ? CU_GET_PROC_ADDRESS_SUCCESS : CU_GET_PROC_ADDRESS_SYMBOL_NOT_FOUND;
  return CUDA_SUCCESS;
}
