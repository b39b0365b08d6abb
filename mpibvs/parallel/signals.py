"""Signals become a request to stop, which the driver honours at the end of a round."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_received: list[str] = []


def received() -> str | None:
    return _received[0] if _received else None


def _note(number: int, _: Any) -> None:
    _received.append(signal.Signals(number).name)


@contextlib.contextmanager
def deferred(until_exit: bool = False) -> Iterator[None]:
    """Within this, signals are noted and not acted on. It nests, and does nothing outside the main thread."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGUSR1) is _note:
        yield
        return
    previous = {number: signal.signal(number, _note) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_IGN if until_exit else signal.SIG_DFL if handler is None else handler)
        _received.clear()
