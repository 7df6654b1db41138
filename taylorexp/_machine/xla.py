"""Offsets over 8 in the structures of XLA's xla/ffi/api/c_api.h, as of its version 0.1."""

FRAME = {"extension": 1, "api": 2, "context": 3, "arguments": 7, "results": 12, "attributes": 20}
API = {"create_error": 6, "get_stream": 10, "schedule": 17, "count_threads": 18, "get_device": 23}
# Of a buffer, of the extension that asks for a handler's metadata, and of that metadata.
DATA, METADATA, VERSION, TRAITS = 3, 3, 3, 4
# The field that holds version 0.1, and two codes of errors.
OUR_VERSION, NOT_FOUND, INTERNAL = 1 << 32, 5, 13
