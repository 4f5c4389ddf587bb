"""What Python itself must do differently while a large program is traced."""

import contextlib
import gc
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def no_collections() -> Iterator[None]:
    """Tracing makes so many objects that Python's collector would take a tenth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
            gc.collect(0)


@contextlib.contextmanager
def no_lost_interrupt() -> Iterator[None]:
    """Python prints and drops a Ctrl-C that falls into a callback of the collector or a weakref."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    noted, report = [], sys.unraisablehook

    def note(*details: Any) -> None:
        noted.append(details[0])
        raise KeyboardInterrupt

    def report_others(dropped: Any) -> None:
        if dropped.exc_type is not KeyboardInterrupt:
            report(dropped)

    sys.unraisablehook = report_others
    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = report
    if noted:
        raise KeyboardInterrupt
