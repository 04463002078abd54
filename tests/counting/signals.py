"""Ctrl-C in the middle of a long call."""

import signal
import time

import pytest


def interrupt(call):
    """Interrupts the call after a tenth of a second's work, and checks that it stops within a second more."""
    previous = signal.signal(signal.SIGPROF, signal.default_int_handler)
    started = time.thread_time()
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_PROF, 0.1)
            call()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
    assert time.thread_time() - started < 1.1
