// A stand-in libcudart.so.13 on top of driver.cpp: enough for the CUDA build of PyTorch.
// PyTorch's own kernels are refused, so that no test passes on numbers that nobody computed.
// __init__.py adds a stub that says "not supported" for every function that is missing here.
#include <cuda.h>
#include <cuda_runtime_api.h>

#include <cstdlib>
#include <cstring>
#include <string>
#include <utility>

static thread_local cudaError_t last_error;
static thread_local std::string missing;

// The codes that occur have the same numbers in both interfaces.
static cudaError_t report(int code) {
  if (code) last_error = cudaError_t(code);
  return cudaError_t(code);
}

extern "C" cudaError_t standin_refuse(const char* name) {
  missing = name;
  return report(cudaErrorNotSupported);
}

// As documented: most calls give a thread without a context the primary context of device 0.
static int ensure_context() {
  CUcontext context;
  cuInit(0);
  cuCtxGetCurrent(&context);
  return context ? 0 : cudaSetDevice(0);
}

#define IN_CONTEXT(call) (ensure_context(), report(call))

cudaError_t cudaSetDevice(int device) {
  CUcontext context;
  cuInit(0);
  if (CUresult error = cuDevicePrimaryCtxRetain(&context, device)) return report(error);
  return report(cuCtxSetCurrent(context));
}

cudaError_t cudaGetDevice(int* device) {  // makes no context current
  if (cuCtxGetDevice(device)) *device = 0;
  return cudaSuccess;
}

cudaError_t cudaGetDeviceCount(int* count) {
  cuInit(0);
  return report(cuDeviceGetCount(count));
}

cudaError_t cudaDriverGetVersion(int* value) { return report(cuDriverGetVersion(value)); }

cudaError_t cudaRuntimeGetVersion(int* value) {
  *value = CUDART_VERSION;
  return cudaSuccess;
}

cudaError_t cudaGetLastError() { return std::exchange(last_error, cudaSuccess); }

cudaError_t cudaPeekAtLastError() { return last_error; }

const char* cudaGetErrorString(cudaError_t code) {
  static thread_local std::string text;
  text = "stand-in error " + std::to_string(code) +
         (code == cudaErrorNotSupported ? ": no " + missing : "");
  return text.c_str();
}

const char* cudaGetErrorName(cudaError_t code) { return cudaGetErrorString(code); }

cudaError_t cudaGetDriverEntryPointByVersion(const char* name, void** function, unsigned version,
                                             unsigned long long flags,
                                             cudaDriverEntryPointQueryResult* status) {
  cuInit(0);
  return report(
      cuGetProcAddress(name, function, version, flags, (CUdriverProcAddressQueryResult*)status));
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr what, int device) {
  cuInit(0);
  return report(cuDeviceGetAttribute(value, CUdevice_attribute(what), device));
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int device) {
  *properties = {"stand-in"};
  properties->totalGlobalMem = 1ul << 33;
  properties->warpSize = 32;
  properties->multiProcessorCount = 2;
  properties->maxThreadsPerBlock = properties->maxThreadsPerMultiProcessor = 1024;
  properties->maxGridSize[0] = (1u << 31) - 1;
  cudaDeviceGetAttribute(&properties->major, cudaDevAttrComputeCapabilityMajor, device);
  return cudaDeviceGetAttribute(&properties->minor, cudaDevAttrComputeCapabilityMinor, device);
}

cudaError_t cudaDeviceCanAccessPeer(int* can, int, int) {
  *can = 0;
  return cudaSuccess;
}

cudaError_t cudaDeviceGetStreamPriorityRange(int* least, int* greatest) {
  *least = 0, *greatest = -1;
  return cudaSuccess;
}

cudaError_t cudaDeviceSynchronize() { return IN_CONTEXT(cuCtxSynchronize()); }

cudaError_t cudaMalloc(void** pointer, size_t size) {
  return IN_CONTEXT(cuMemAlloc((CUdeviceptr*)pointer, size));
}

cudaError_t cudaFree(void* pointer) {
  return IN_CONTEXT(pointer ? cuMemFree((CUdeviceptr)pointer) : 0);
}

cudaError_t cudaHostAlloc(void** pointer, size_t size, unsigned flags) {
  return IN_CONTEXT(cuMemHostAlloc(pointer, size, flags));
}

cudaError_t cudaFreeHost(void* pointer) { return IN_CONTEXT(cuMemFreeHost(pointer)); }

// Only the type, which stays "unregistered" if the driver does not know the pointer.
cudaError_t cudaPointerGetAttributes(cudaPointerAttributes* attributes, const void* pointer) {
  *attributes = {};
  cuPointerGetAttribute(&attributes->type, CU_POINTER_ATTRIBUTE_MEMORY_TYPE, (CUdeviceptr)pointer);
  return cudaSuccess;
}

cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t size, cudaMemcpyKind,
                            cudaStream_t stream) {
  return IN_CONTEXT(cuMemcpyAsync((CUdeviceptr)to, (CUdeviceptr)from, size, stream));
}

cudaError_t cudaMemsetAsync(void* to, int value, size_t size, cudaStream_t stream) {
  return IN_CONTEXT(cuMemsetD8Async((CUdeviceptr)to, value, size, stream));
}

cudaError_t cudaStreamCreateWithPriority(cudaStream_t* stream, unsigned flags, int) {
  return IN_CONTEXT(cuStreamCreate(stream, flags));
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  return IN_CONTEXT(cuStreamSynchronize(stream));
}

cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned flags) {
  return IN_CONTEXT(cuStreamWaitEvent(stream, event, flags));
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned flags) {
  return IN_CONTEXT(cuEventCreate(event, flags));
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  return IN_CONTEXT(cuEventRecord(event, stream));
}

cudaError_t cudaEventRecordWithFlags(cudaEvent_t event, cudaStream_t stream, unsigned) {
  return IN_CONTEXT(cuEventRecord(event, stream));
}

cudaError_t cudaEventSynchronize(cudaEvent_t event) {
  return IN_CONTEXT(cuEventSynchronize(event));
}

cudaError_t cudaEventQuery(cudaEvent_t event) { return IN_CONTEXT(cuEventSynchronize(event)); }

cudaError_t cudaEventDestroy(cudaEvent_t) { return cudaSuccess; }

// One capture at a time, which is also PyTorch's rule. Its graph is not handed out before the end.
static unsigned long long captures;

cudaError_t cudaStreamBeginCapture(cudaStream_t stream, cudaStreamCaptureMode mode) {
  return IN_CONTEXT((++captures, cuStreamBeginCapture(stream, CUstreamCaptureMode(mode))));
}

cudaError_t cudaStreamEndCapture(cudaStream_t stream, cudaGraph_t* graph) {
  return IN_CONTEXT(cuStreamEndCapture(stream, graph));
}

cudaError_t cudaStreamIsCapturing(cudaStream_t stream, cudaStreamCaptureStatus* status) {
  return IN_CONTEXT(cuStreamIsCapturing(stream, (CUstreamCaptureStatus*)status));
}

cudaError_t cudaStreamGetCaptureInfo(cudaStream_t stream, cudaStreamCaptureStatus* status,
                                     unsigned long long* id, cudaGraph_t* graph,
                                     const cudaGraphNode_t**, const cudaGraphEdgeData**,
                                     size_t* dependencies) {
  if (id) *id = captures;
  if (graph) *graph = nullptr;
  if (dependencies) *dependencies = 0;
  return cudaStreamIsCapturing(stream, status);
}

cudaError_t cudaThreadExchangeStreamCaptureMode(cudaStreamCaptureMode*) { return cudaSuccess; }

cudaError_t cudaGraphGetNodes(cudaGraph_t graph, cudaGraphNode_t* nodes, size_t* count) {
  return IN_CONTEXT(cuGraphGetNodes(graph, nodes, count));
}

cudaError_t cudaGraphInstantiateWithFlags(cudaGraphExec_t* exec, cudaGraph_t graph,
                                          unsigned long long flags) {
  return IN_CONTEXT(cuGraphInstantiate(exec, graph, flags));
}

cudaError_t cudaGraphLaunch(cudaGraphExec_t exec, cudaStream_t stream) {
  return IN_CONTEXT(cuGraphLaunch(exec, stream));
}

cudaError_t cudaGraphDestroy(cudaGraph_t) { return cudaSuccess; }

cudaError_t cudaGraphExecDestroy(cudaGraphExec_t) { return cudaSuccess; }

// What nvcc's generated code calls when a library is loaded, and for kernel<<<...>>>.
extern "C" {
void** __cudaRegisterFatBinary(void*) {
  static void* handle;
  return &handle;
}

void __cudaRegisterFatBinaryEnd() {}

void __cudaUnregisterFatBinary() {}

void __cudaRegisterFunction() {}

void __cudaRegisterVar() {}

// Set from Python, by a test that looks at no numbers. Any status but success skips the launch.
bool standin_skips_kernels;

cudaError_t __cudaPushCallConfiguration() {
  if (standin_skips_kernels) return cudaErrorNotSupported;
  return standin_refuse("kernels of PyTorch's own");
}
}
