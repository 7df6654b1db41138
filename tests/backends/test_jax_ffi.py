"""Our handlers and XLA's structures: interruptions, and versions that are not known."""

import subprocess

import jax
import pytest

from taylorexp._engines.kernels import xla
from tests import standins
from tests.processes import run_python


@pytest.mark.skipif(not standins.SUPPORTED, reason="this needs x86-64 Linux")
def test_the_places_are_those_of_xlas_header():
    frame = {"extension": "extension_start", "api": "api", "context": "ctx", "stage": "stage"}
    frame |= {"arguments": "args.size", "results": "rets.size", "attributes": "attrs.attrs"}
    api = {"create_error": "Error_Create", "get_stream": "Stream_Get"}
    api |= {"schedule": "ThreadPool_Schedule", "count_threads": "ThreadPool_NumThreads"}
    api = {x: f"XLA_FFI_{y}" for x, y in (api | {"get_device": "DeviceOrdinal_Get"}).items()}
    api["version"] = "api_version.major_version"
    places = [
        *(("CallFrame", frame[name], place) for name, place in xla.FRAME.items()),
        *(("Api", api[name], place) for name, place in xla.API.items()),
        ("Buffer", "data", xla.DATA),
        ("Metadata_Extension", "metadata", xla.METADATA),
        ("Metadata", "api_version.major_version", xla.VERSION),
        ("Metadata", "traits", xla.TRAITS),
    ]
    facts = [f"offsetof(XLA_FFI_{struct}, {field}) == {8 * k}" for struct, field, k in places]
    facts.append(f"XLA_FFI_ExecutionStage_INITIALIZE == {xla.INITIALIZE}")
    source = "".join(f'_Static_assert({fact}, "{fact}");\n' for fact in facts)
    header = f"{jax.ffi.include_dir()}/xla/ffi/api/c_api.h"
    command = "gcc", "-fsyntax-only", "-include", header, "-xc", "-"
    done = subprocess.run(command, input=source, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("xla.API_SIZES = {(0, 1): 192}", "version 0."),
        ("xla.API_SIZES = dict.fromkeys(xla.API_SIZES, 8)", "with a table of"),
        ("xla.SIZES = 160, *xla.SIZES[1:]", "where 160 were expected"),
    ],
)
def test_an_unknown_layout_takes_the_portable_engine(change, reason):
    run_python(f"""
        import jax, numpy as np, pytest, taylorexp as tx
        from taylorexp._engines.kernels import xla
        {change}
        a = jax.numpy.ones((1, 1))
        with pytest.raises(RuntimeError, match="does not know the foreign.*{reason}"):
            tx.expm(a, engine="fused")
        with pytest.warns(RuntimeWarning, match="{reason}.*using the portable engine"):
            lowered = jax.jit(lambda x: tx.expm(x, max_norm=1)).lower(a)
        assert "taylorexp_kernel" not in lowered.as_text()
        np.testing.assert_allclose(lowered.compile()(a), np.e, 1e-6)
    """)


def test_an_unknown_version_does_not_stop_jax_from_starting():
    run_python("""
        from taylorexp._engines.kernels import xla
        xla.API_SIZES = {(0, 1): 192}
        import jax, taylorexp.jax
        assert jax.numpy.ones(2).sum() == 2
    """)


@pytest.mark.parametrize("work", ["None", "1 / 0"])
def test_ctrl_c_at_any_bytecode_of_a_handler_fails_the_call_and_is_raised_again(work):
    run_python(f"""
        import itertools, signal, sys
        import jax
        from taylorexp._backends.jax import ffi

        signals, countdown, raised = [], 0, False
        signal.signal(signal.SIGINT, lambda *_: signals.append(True))
        sys.unraisablehook = lambda _: None
        jax.config.update("jax_cpu_enable_async_dispatch", False)  # so this thread is traced

        def interrupt(frame, event, _):
            global countdown, raised
            if frame.f_code.co_filename != ffi.__file__:
                return None
            frame.f_trace_opcodes = True
            # Once Python has left its result, the work is done or reported.
            if event in ("call", "opcode") and not handler._finished:
                if (countdown := countdown - 1) == 0:
                    raised = True
                    raise KeyboardInterrupt
            return interrupt

        jax.devices()
        handler = ffi.Handler(lambda _: {work})
        jax.ffi.register_ffi_target("interrupted", handler.capsule)
        call = jax.jit(jax.ffi.ffi_call("interrupted", jax.ShapeDtypeStruct((), "f")))
        call = call.lower().compile()
        sys._getframe().f_trace_opcodes = True  # Python 3.12 needs this before `settrace`
        for place in itertools.count(1):
            countdown, raised, message = place, False, ""
            signals.clear()
            sys.settrace(interrupt)
            try:
                call().block_until_ready()
            except Exception as error:
                message = str(error)
            sys.settrace(None)
            if not raised:
                break
            assert "the call was interrupted" in message and signals, (place, message)
        assert place > 40 and not signals, place
        assert message == "" if "{work}" == "None" else "ZeroDivisionError" in message
    """)
