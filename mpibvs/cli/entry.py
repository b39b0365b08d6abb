"""Starts the program on each rank, and turns every ending into one message and an exit status.

Under a launcher such as mpiexec, every rank comes through `main`. Rank 0 parses the command line and leads, and the
others serve it until it gives them its status. With no launcher this process leads alone, and may start ranks later.

The status is 0 for success, 2 for bad input, 75 for a run that stopped and can resume, and 1 for all else.
"""

import contextlib
import os
import sys
import time
import warnings
from collections.abc import Sequence

from mpibvs.errors import MpibvsError, Stopped
from mpibvs.notes import Note, NoteCode
from mpibvs.parallel import environment, launchers
from mpibvs.parallel.team import Team, team_of
from mpibvs.report.progress import Voice

_FAILED = 1  # the exit status
_SPEAKERS_SECONDS = 3  # a round guess at how long the rank that reports a failed start may lag behind the others


def _act(arguments: Sequence[str] | None, team: Team | None, voice: Voice) -> None:
    """Parse the command line and do what it says. Any library's warning is shown as a note."""
    from mpibvs.cli.parser import build_parser

    def show_as_note(message: Warning | str, *_: object, **__: object) -> None:
        voice.note(Note(NoteCode.UNKNOWN, str(message)))

    with warnings.catch_warnings():
        warnings.showwarning = show_as_note
        options = vars(build_parser().parse_args(arguments))
        from mpibvs.cli import actions  # only now, so that --help does not wait for it

        action = getattr(actions, options.pop("action"))
        action(options, team)
        sys.stdout.flush()


def _report_unforeseen(error: Exception, voice: Voice) -> None:
    if os.environ.get("MPIBVS_DEBUG"):
        import traceback

        traceback.print_exc()
    if isinstance(error, MemoryError):
        cure = "Free some memory or make the job smaller."
    else:
        cure = "MPIBVS_DEBUG=1 shows where."
    voice.say(f"Error: {type(error).__name__}: {error}. {cure}")


def _lead(arguments: Sequence[str] | None, team: Team | None, voice: Voice) -> int:
    """Run the command on rank 0, and give its exit status."""
    try:
        _act(arguments, team, voice)
    except SystemExit as request:  # from --help and --version
        return int(request.code or 0)
    except Stopped as stop:  # this is no error, since the work is saved
        voice.say(str(stop))
        return stop.status
    except MpibvsError as error:
        voice.say(f"Error: {error}")
        return error.status
    except BrokenPipeError:  # as under `| head`. Python would meet it again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except KeyboardInterrupt:
        voice.say("Interrupted.")
        return _FAILED
    except Exception as error:
        _report_unforeseen(error, voice)
        return _FAILED
    return 0


def _reports(error: MpibvsError, started: launchers.Launch) -> bool:
    """Whether this is the rank to say why MPI cannot start."""
    if isinstance(error, environment.NoRoom) and launchers.is_first_here():
        return True
    # Where the launcher gives no count, rank 0 cannot know that it is not alone.
    speaker = 1 if launchers.fewest_ranks(started) == 1 else 0
    return started.rank == speaker


def _run_launched(arguments: Sequence[str] | None, started: launchers.Launch, voice: Voice) -> int:
    """Join the ranks that a launcher has started, and lead or serve."""
    from mpibvs.parallel import session, signals

    # A signal that comes while ranks start up is kept for the first round, and so does not kill the job.
    with signals.deferred(until_exit=True):
        try:
            team = team_of(environment.join_world(started))
        except MpibvsError as error:
            if _reports(error, started):
                voice.say(f"Error: {error}")
            else:
                time.sleep(_SPEAKERS_SECONDS)  # the launcher may end the rank that speaks, once another exits
            return error.status
        if team.rank > 0:
            return session.serve(team)
        with team.all_or_none():
            status = _lead(arguments, team, voice)
            session.dismiss(team, status)
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default this process's own, and give its exit status."""
    os.environ.update(dict.fromkeys(environment.THREAD_VARIABLES, "1"))  # the cores are for ranks, not BLAS threads
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # a finished file is renamed into place
    with contextlib.suppress(AttributeError):  # a column's name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    voice = Voice(progress=False)
    started = launchers.launch()
    if started is None:
        return _lead(arguments, None, voice)
    return _run_launched(arguments, started, voice)
