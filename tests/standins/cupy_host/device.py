"""The CUDA runtime: memory, streams and graphs."""

import ctypes
import itertools

from cupy_backends.cuda.api import runtime

from .capsules import replace

log = []  # the kind of all that was sent to a device, or waited for
illegal = []  # those of them that a capture forbids; a callback has no way to raise

_ALIGNMENT, _MEMORY, _VERSION = 512, 2**33, 13000
_RELAXED = 2
_ATTRIBUTES = {75: 8, 16: 2}  # the major compute capability, and the multiprocessors
_TRANSFERS = {1: "upload", 2: "read"}

_libc = ctypes.CDLL(None)
_libc.aligned_alloc.restype = ctypes.c_void_p
_libc.aligned_alloc.argtypes = ctypes.c_size_t, ctypes.c_size_t
_handles = itertools.count(100)
_captures, _graphs = {}, {}  # lists of work, by stream and by handle
_strict = set()  # the streams whose capture is not in relaxed mode
_current = 0


def nothing(*_):
    return None


def new_handle(*_):
    return next(_handles)


def register(table, value):
    table[handle := new_handle()] = value
    return handle


def send(stream, kind, work):
    log.append(kind)
    if stream in _captures:
        _captures[stream].append(work)
    else:
        work()


def _set_device(device):
    global _current
    _current = device


def _allocate(size, *_):
    """Fresh memory reads as NaN."""
    if _strict:
        illegal.append("allocate")
    address = _libc.aligned_alloc(_ALIGNMENT, -(-size // _ALIGNMENT) * _ALIGNMENT)
    return ctypes.memset(address, 0xFF, size)


def _copy(to, source, size, direction, stream=0):
    kind = _TRANSFERS.get(direction, "copy")
    if _captures and kind != "copy":
        illegal.append(kind)
    send(stream, kind, lambda: ctypes.memmove(to, source, size))


def _fill(address, value, size, stream=0):
    send(stream, "fill", lambda: ctypes.memset(address, value, size))


def _synchronize(*_):
    log.append("synchronize")
    if _captures:
        illegal.append("synchronize")


def _begin_capture(stream, _, optional):
    """Cython passes optional arguments in a struct, after their count."""
    _captures[stream] = []
    if optional and optional[0] and optional[1] != _RELAXED:
        _strict.add(stream)


_begin_capture.further_types = [ctypes.c_int, ctypes.POINTER(ctypes.c_int)]


def _end_capture(stream):
    _strict.discard(stream)
    return register(_graphs, _captures.pop(stream))


def _replay(graph, stream):
    for work in _graphs[graph]:
        work()


def install():
    replace(
        runtime,
        _ensure_context=nothing,
        driverGetVersion=lambda: _VERSION,
        runtimeGetVersion=lambda: _VERSION,
        getDeviceCount=lambda: 2,
        getDevice=lambda: _current,
        setDevice=_set_device,
        deviceCanAccessPeer=lambda device, peer: 0,
        deviceGetAttribute=lambda what, device: _ATTRIBUTES.get(what, 0),
        deviceSynchronize=_synchronize,
        memGetInfo=lambda: (_MEMORY, _MEMORY),
        malloc=_allocate,
        hostAlloc=_allocate,
        free=nothing,  # so that a graph with a stale address gives wrong numbers, not a crash
        freeHost=nothing,
        pointerGetMemoryType=lambda pointer: 0,
        memcpy=_copy,
        memcpyAsync=_copy,
        memset=_fill,
        memsetAsync=_fill,
        streamCreateWithPriority=new_handle,
        streamDestroy=nothing,
        streamSynchronize=_synchronize,
        streamIsCapturing=lambda stream: stream in _captures,
        streamBeginCapture=_begin_capture,
        streamEndCapture=_end_capture,
        graphInstantiate=lambda graph: graph,
        graphLaunch=_replay,
        graphDestroy=nothing,
        graphExecDestroy=nothing,
        eventCreateWithFlags=new_handle,
        eventRecord=nothing,
        eventQuery=lambda event: 0,
        eventSynchronize=_synchronize,
        eventDestroy=nothing,
    )
    # Only Python calls this one.
    runtime.getDeviceProperties = lambda device: {"name": b"a stand-in on the CPU"}
