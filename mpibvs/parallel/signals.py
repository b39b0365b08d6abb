"""Turns signals into a request to stop, which the driver honours at the end of a round of work.

Batch systems send SIGTERM or SIGUSR1 before a job's time runs out, and Ctrl-C sends SIGINT. To die at once would lose
the work since the last checkpoint. So within `deferred` a signal is only recorded, and the driver asks `received`.
"""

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
    """The name of the first signal that was recorded, if any."""
    return _received[0] if _received else None


def _record(number: int, _: Any) -> None:
    _received.append(signal.Signals(number).name)


@contextlib.contextmanager
def _handled(action: Callable[[int, Any], None], until_exit: bool = False) -> Iterator[None]:
    """Within this, `action` handles the signals."""
    is_main_thread = threading.current_thread() is threading.main_thread()  # no other may set a handler
    is_deferred = signal.getsignal(signal.SIGUSR1) is _record
    if is_deferred or not is_main_thread:
        yield
        return
    previous = {number: signal.signal(number, action) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, handler in previous.items():
            if until_exit:
                signal.signal(number, signal.SIG_IGN)
            elif handler is None:  # it was not set from Python, and cannot be put back
                signal.signal(number, signal.SIG_DFL)
            else:
                signal.signal(number, handler)
        _received.clear()


def deferred(until_exit: bool = False) -> contextlib.AbstractContextManager[None]:
    """Within this, signals are recorded and not acted on. It nests, and does nothing outside the main thread.

    With `until_exit` they are ignored afterwards, so that a late one cannot change the exit status.
    """
    return _handled(_record, until_exit)


def _leave(number: int, _: Any) -> None:
    message = f"Stopped by {signal.Signals(number).name}, with no work lost. The same command resumes.\n"
    with contextlib.suppress(OSError):
        os.write(2, message.encode())
    os._exit(Stopped.status)  # the compiler and the readers can swallow an exception


def exiting() -> contextlib.AbstractContextManager[None]:
    """For a lone process with a checkpoint: outside `deferred` it has nothing to save, so a signal ends it at once."""
    return _handled(_leave)
