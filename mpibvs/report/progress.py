"""What a run says on standard error while it works: a bar on a terminal, occasional lines in a log."""

import contextlib
import shutil
import sys
from collections.abc import Callable, Iterator
from typing import Any

LONG = 3600.0  # seconds; a job that would take longer says so at its start
_PATIENCE = 20.0  # seconds. Before a longer wait, the user should know of anything that may make it vain
_FIRST_LINE, _LONGEST_PAUSE = 5.0, 600.0
SKIPPING_CURE = "With --tolerance 0.001 it may end far sooner, with proven bounds on what it skips."


def duration(seconds: float) -> str:
    for unit, length, from_ in (("years", 31_557_600, 2), ("days", 86_400, 2), ("hours", 3600, 1.5), ("min", 60, 2)):
        if seconds >= from_ * length:
            return f"{seconds / length:,.{int(seconds < 100 * length)}f} {unit}"
    return f"{seconds:.{2 if seconds < 1 else 1 if seconds < 10 else 0}f} s"


def printable(text: str) -> str:
    """Column names come from files, and must not move the cursor or change colours."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class Voice:
    """Notes about the answer are lines on standard error, unless a `warn` takes them."""

    def __init__(
        self, progress: bool, warn: Callable[[str], None] | None = None, reword: Callable[[str], str] = str
    ) -> None:
        self.progress, self.warn, self.reword = progress, warn, reword
        self.on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self.bar_shown = False
        self.released: list[str] = []  # notes that could not wait for a summary

    def _write(self, text: str) -> None:
        # A job outlives its terminal, and a log on a full disk.
        with contextlib.suppress(OSError):
            print("\r\x1b[K" * self.bar_shown + text, end="", file=sys.stderr, flush=True)
        self.bar_shown = False

    def say(self, text: str) -> None:
        self._write(printable(self.reword(text)) + "\n")

    def note(self, text: str) -> None:
        if self.warn is not None:
            self.warn(text)
        else:
            self.say(f"Note: {text}")

    def release_notes(self) -> None:
        """Say now any notes that were waiting for the summary."""

    def _bar(self, share: float | None, text: str) -> None:
        filled = round(20 * (share or 0))
        line = text if share is None else f"[{'#' * filled:.<20}] {text}"
        self._write(line[: shutil.get_terminal_size().columns - 1])
        self.bar_shown = True

    @contextlib.contextmanager
    def following(self, unit: str, has_checkpoint: bool, cure: str = "") -> Iterator[Callable[[dict[str, Any]], None]]:
        """Yields the listener for a job's events."""
        next_line, warned, preparing = _FIRST_LINE, False, 0.0

        def listen(event: dict[str, Any]) -> None:
            nonlocal next_line, warned, preparing
            if "note" in event:
                return self.say(event["note"])
            done, total, rate, seconds = (event[key] for key in ("done", "total", "rate", "seconds"))
            if seconds > _PATIENCE:
                self.release_notes()
            if done < 1:  # a sampler that is still tuning says nothing of its rate
                preparing = seconds
            if seconds < preparing + 0.9 or not rate:
                return None
            rate *= seconds / (seconds - preparing)
            share, left = (min(done / total, 1), max(total - done, 0) / rate) if total else (None, 0)
            if left > _PATIENCE:
                self.release_notes()
            if left > LONG and not warned:
                advice = "More ranks shorten it" + (
                    "." if has_checkpoint else ", and --checkpoint PATH lets it stop and resume."
                )
                self.say(f"This will take about {duration(left)}. {advice} {cure}".strip())
                warned = True
            text = f"{done:.3g} {unit}, {rate:.3g} a second, " + (
                f"{duration(seconds)} so far" if share is None else f"{duration(left)} left"
            )
            text = (text if share is None else f"{share:.1%}: {text}") + event.get("remark", "")
            if self.progress and self.on_terminal:
                self._bar(share, text)
            elif self.progress and seconds >= next_line:
                self.say(text)
                next_line = seconds + min(seconds, _LONGEST_PAUSE)

        try:
            yield listen
        finally:
            self._write("")


class SummaryVoice(Voice):
    """For a run that ends in a summary, which has the notes. They wait for it, unless they are released."""

    def __init__(self, progress: bool) -> None:
        super().__init__(progress)
        self.waiting: list[str] = []

    def note(self, text: str) -> None:
        self.waiting.append(text)

    def release_notes(self) -> None:
        for text in self.waiting:
            super().note(text)
        self.released += self.waiting
        self.waiting = []
