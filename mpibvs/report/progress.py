"""What a run says on standard error while it works: a bar on a terminal, occasional lines in a log, and its notes.

A `Voice` is the one way to that stream. A running job sends it *events*, which are dictionaries: either a `note` to
say, or the work `done` of a `total` (if that is known), its `rate`, the `seconds` so far, and perhaps a `remark`.
"""

import contextlib
import shutil
import sys
from collections.abc import Callable, Iterator
from typing import Any

from mpibvs.notes import Note

LONG = 3600.0  # seconds; a job that would take longer says so at its start
_PATIENCE = 20.0  # seconds. Before a longer wait, the user should know of anything that may make it vain

_FIRST_LINE = 5.0  # seconds before a log gets a line. The pauses then double
SKIPPING_CURE = "With --tolerance 0.001 it may end far sooner, with proven bounds on what it skips."


_LONGEST_PAUSE = 600.0
_SETTLING = 0.9  # seconds of work, before which a rate is too noisy to tell
_BAR_LENGTH = 20
_CLEAR_LINE = "\r\x1b[K"

# A unit, its seconds, and how many of it a time must last to be told in it.
_UNITS = (("years", 31_557_600, 2), ("days", 86_400, 2), ("hours", 3600, 1.5), ("min", 60, 2))


def duration(seconds: float) -> str:
    """In a unit that suits it, to two or three digits."""
    for unit, length, fewest in _UNITS:
        if seconds >= fewest * length:
            decimals = 1 if seconds < 100 * length else 0
            return f"{seconds / length:,.{decimals}f} {unit}"
    if seconds < 1:
        return f"{seconds:.2f} s"
    return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"


def printable(text: str) -> str:
    """Column names come from files, and must not move the cursor or change colours."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class Voice:
    """Notes about the answer are lines on standard error, unless a `warn` takes them.

    Without `progress` there is no bar or line of progress. All that is said goes through `reword`.
    """

    def __init__(
        self, progress: bool, warn: Callable[[Note], None] | None = None, reword: Callable[[str], str] = str
    ) -> None:
        self.progress = progress
        self.warn = warn
        self.reword = reword
        self.on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self.bar_shown = False
        self.released: list[Note] = []  # those that could not wait for a summary

    def _write(self, text: str) -> None:
        if self.bar_shown:
            text = _CLEAR_LINE + text
        # A job outlives its terminal, and a log on a full disk.
        with contextlib.suppress(OSError):
            print(text, end="", file=sys.stderr, flush=True)
        self.bar_shown = False

    def say(self, text: str) -> None:
        self._write(printable(self.reword(text)) + "\n")

    def note(self, note: Note) -> None:
        if self.warn is not None:
            self.warn(note)
        else:
            self.say(f"Note: {note}")

    def release_notes(self) -> None:
        """Say now any notes that were waiting for the summary."""

    def show_bar(self, fraction: float | None, text: str) -> None:
        """A line that the next one overwrites. It has a bar if the fraction that is done is known."""
        if fraction is not None:
            filled = "#" * round(_BAR_LENGTH * fraction)
            text = f"[{filled.ljust(_BAR_LENGTH, '.')}] {text}"
        self._write(text[: shutil.get_terminal_size().columns - 1])
        self.bar_shown = True

    @contextlib.contextmanager
    def following(self, unit: str, has_checkpoint: bool, cure: str = "") -> Iterator[Callable[[dict[str, Any]], None]]:
        """Yields the listener for a job's events. Its work is counted in `unit`, and `cure` may shorten a long one."""
        advice = "More ranks shorten it"
        if not has_checkpoint:
            advice += ", and --checkpoint PATH lets it stop and resume"
        try:
            yield _Listener(self, unit, f"{advice}. {cure}".strip()).hear
        finally:
            self._write("")  # clears the bar


class _Listener:
    """Turns one job's events into what its voice says."""

    def __init__(self, voice: Voice, unit: str, advice: str) -> None:
        self.voice = voice
        self.unit = unit
        self.advice = advice  # for a long job
        self.has_advised = False
        self.next_line = _FIRST_LINE
        self.preparing = 0.0  # the seconds before any work was done

    def hear(self, event: dict[str, Any]) -> None:
        if "note" in event:
            self.voice.say(event["note"])
            return
        done = event["done"]
        total = event["total"]
        seconds = event["seconds"]
        if seconds > _PATIENCE:
            self.voice.release_notes()
        if done < 1:  # a sampler that is still tuning says nothing of its rate
            self.preparing = seconds
        if seconds < self.preparing + _SETTLING or not event["rate"]:
            return

        rate = event["rate"] * (seconds / (seconds - self.preparing))
        work = f"{done:.3g} {self.unit}, {rate:.3g} a second"
        if total:
            fraction = min(done / total, 1)
            left = max(total - done, 0) / rate
            self._warn_of_wait(left)
            text = f"{fraction:.1%}: {work}, {duration(left)} left"
        else:
            fraction = None
            text = f"{work}, {duration(seconds)} so far"
        if self.voice.progress:
            self._show(fraction, text + event.get("remark", ""), seconds)

    def _warn_of_wait(self, left: float) -> None:
        if left > _PATIENCE:
            self.voice.release_notes()
        if left > LONG and not self.has_advised:
            self.voice.say(f"This will take about {duration(left)}. {self.advice}")
            self.has_advised = True

    def _show(self, fraction: float | None, text: str, seconds: float) -> None:
        if self.voice.on_terminal:
            self.voice.show_bar(fraction, text)
        elif seconds >= self.next_line:
            self.voice.say(text)
            self.next_line = seconds + min(seconds, _LONGEST_PAUSE)


class SummaryVoice(Voice):
    """For a run that ends in a summary, which has the notes. They wait for it, unless they are released."""

    def __init__(self, progress: bool) -> None:
        super().__init__(progress)
        self.waiting: list[Note] = []

    def note(self, note: Note) -> None:
        self.waiting.append(note)

    def release_notes(self) -> None:
        for note in self.waiting:
            super().note(note)
        self.released += self.waiting
        self.waiting = []
