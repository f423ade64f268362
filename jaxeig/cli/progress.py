"""Progress on standard error."""

import concurrent.futures
import sys
import threading
import time
from collections.abc import Callable

# Seconds before progress first shows, and between lines: on a terminal, and in a log.
_TERMINAL_PACE = (1.0, 0.5)
_LOG_PACE = (10.0, 30.0)


def with_progress[T](work: Callable[[Callable[[str], None]], T], quiet: bool) -> T:
    """Run `work(announce)`, and show the stage that it last announced while it lasts.

    The work has its own thread, so that this one hears Ctrl-C during a compiled program.
    """
    stages = ["starting"]
    future: concurrent.futures.Future[T] = concurrent.futures.Future()

    def target() -> None:
        try:
            future.set_result(work(stages.append))
        except BaseException as error:
            future.set_exception(error)

    terminal = sys.stderr.isatty()
    wait, pace = _TERMINAL_PACE if terminal else _LOG_PACE
    start, line = time.monotonic(), ""
    threading.Thread(target=target, daemon=True).start()
    try:
        while not concurrent.futures.wait([future], min(0.2, wait)).done:
            elapsed = time.monotonic() - start
            if elapsed >= wait and not quiet:
                line = f"jaxeig: {stages[-1]}, {elapsed:.0f} s".ljust(len(line) * terminal)
                print(line, end="\r" if terminal else "\n", file=sys.stderr, flush=True)
                wait = elapsed + pace
    finally:
        if terminal and line:
            print(" " * len(line), end="\r", file=sys.stderr, flush=True)
    return future.result()
