"""Keep one false alarm of XLA off standard error (jax-ml/jax issue 38445).

Loading a cached program, XLA takes two of LLVM's tuning hints for instructions that the processor
lacks, and logs that this could lead to SIGILL. It writes from C++, and its only switch would hide
every other error too. So the descriptor is piped through a filter. That is a process of its own,
which still passes on the last words of a crash.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator

_FILTER = r"""
import signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
hints = [b"feature +prefer-no-gather is not", b"feature +prefer-no-scatter is not"]
for line in sys.stdin.buffer:
    if not (b"cpu_aot_loader" in line and any(hint in line for hint in hints)):
        sys.stderr.buffer.write(line)
        sys.stderr.buffer.flush()
"""


@contextlib.contextmanager
def filtered() -> Iterator[None]:
    """Python's own `sys.stderr` goes round the filter, so it stays a terminal if it was one."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # with no descriptor or no process, the alarm shows
            _start(stack)
        yield


def _start(stack: contextlib.ExitStack) -> None:
    original = os.dup(2)
    stack.callback(os.close, original)
    command = [sys.executable, "-I", "-S", "-c", _FILTER]
    child = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE))
    assert child.stdin is not None
    if sys.stderr is sys.__stderr__ and sys.stderr is not None:
        sys.stderr.flush()
        options = dict(encoding=sys.stderr.encoding, errors="backslashreplace", closefd=False)
        direct = stack.enter_context(open(original, "w", buffering=1, **options))  # type: ignore[call-overload]  # noqa: SIM115
        stack.enter_context(contextlib.redirect_stderr(direct))
    os.dup2(child.stdin.fileno(), 2)
    stack.callback(os.dup2, original, 2)
