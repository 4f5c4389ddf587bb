import signal
import sys
import weakref

import pytest

from jcde.backend.interpreter import no_lost_interrupt


class Garbage:
    pass


def test_a_ctrl_c_inside_a_weakref_callback_is_raised_and_not_printed(monkeypatch):
    printed = []
    monkeypatch.setattr(sys, "unraisablehook", lambda dropped: printed.append(dropped.exc_type))
    with pytest.raises(KeyboardInterrupt), no_lost_interrupt():
        weakref.finalize(Garbage(), signal.raise_signal, signal.SIGINT)
        weakref.finalize(Garbage(), lambda: 1 / 0)
    assert printed == [ZeroDivisionError]
