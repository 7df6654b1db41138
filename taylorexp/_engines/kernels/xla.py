"""Offsets over 8 in the structures of XLA's xla/ffi/api/c_api.h, and the versions they fit."""

FRAME = {"extension": 1, "api": 2, "context": 3, "stage": 4}
FRAME |= {"arguments": 7, "results": 12, "attributes": 20}
API = {"version": 4, "create_error": 6, "get_stream": 10}
API |= {"schedule": 17, "count_threads": 18, "get_device": 23}
# Of a buffer, of the extension that asks for a handler's metadata, and of that metadata.
DATA, METADATA, VERSION, TRAITS = 3, 3, 3, 4
# A stage of execution, and the code of an error.
INITIALIZE, INTERNAL = 2, 13

# Each structure starts with its size in bytes. These are the frame's, the extension's and the
# metadata's. Before adding a version, compare its header with the offsets above.
SIZES = 168, 32, 36
# The size of the table of functions, by version. JAX 0.10, 0.11.2, 0.12.0 and 0.12.2 brought these.
API_SIZES = {(0, 3): 192, (0, 4): 200, (0, 5): 208, (0, 6): 216}
