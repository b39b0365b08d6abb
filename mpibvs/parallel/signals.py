"""Signals become a request to stop, which the driver honours at the end of a round."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from mpibvs.errors import Stopped

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_received: list[str] = []


def received() -> str | None:
    return _received[0] if _received else None


def _note(number: int, _: Any) -> None:
    _received.append(signal.Signals(number).name)


@contextlib.contextmanager
def _handled(action: Callable[[int, Any], None], until_exit: bool = False) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGUSR1) is _note:
        yield
        return
    previous = {number: signal.signal(number, action) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_IGN if until_exit else signal.SIG_DFL if handler is None else handler)
        _received.clear()


def deferred(until_exit: bool = False) -> contextlib.AbstractContextManager[None]:
    """Within this, signals are noted and not acted on. It nests, and does nothing outside the main thread."""
    return _handled(_note, until_exit)


def _leave(number: int, _: Any) -> None:
    message = f"Stopped by {signal.Signals(number).name}, with no work lost. The same command resumes.\n"
    with contextlib.suppress(OSError):
        os.write(2, message.encode())
    os._exit(Stopped.status)  # the compiler and the readers can swallow an exception


def exiting() -> contextlib.AbstractContextManager[None]:
    """For a lone process with a checkpoint: outside `deferred` it has nothing to save, so a signal ends it at once."""
    return _handled(_leave)
