"""Starts the program on each rank, and turns every ending into one message and an exit status."""

import contextlib
import os
import sys
import time
import warnings
from collections.abc import Sequence

from mpibvs.errors import MpibvsError
from mpibvs.parallel import environment, launchers
from mpibvs.parallel.team import Team, team_of
from mpibvs.report.progress import Voice


def _lead(arguments: Sequence[str] | None, team: Team | None, voice: Voice) -> int:
    from mpibvs.cli.parser import build_parser

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: voice.note(str(message))
            options = vars(build_parser().parse_args(arguments))
            from mpibvs.cli import actions

            getattr(actions, options.pop("action"))(options, team)
            sys.stdout.flush()
    except SystemExit as request:  # from --help and --version
        return int(request.code or 0)
    except MpibvsError as error:
        voice.say(str(error) if error.status == 75 else f"Error: {error}")
        return error.status
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        voice.say("Interrupted.")
        return 1
    except Exception as error:
        if os.environ.get("MPIBVS_DEBUG"):
            import traceback

            traceback.print_exc()
        cure = (
            "Free some memory or make the job smaller."
            if isinstance(error, MemoryError)
            else "MPIBVS_DEBUG=1 shows where."
        )
        voice.say(f"Error: {type(error).__name__}: {error}. {cure}")
        return 1
    return 0


def _reports(error: MpibvsError, started: launchers.Launch) -> bool:
    """Whether this is the rank to say why MPI cannot start."""
    if isinstance(error, environment.NoRoom) and launchers.is_first_here():
        return True
    # Where the launcher gives no count, rank 0 cannot know that it is not alone.
    speaker = 1 if launchers.fewest_ranks(started) == 1 else 0
    return started.rank == speaker


def main(arguments: Sequence[str] | None = None) -> int:
    os.environ.update(dict.fromkeys(environment.THREAD_VARIABLES, "1"))
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # a finished file is renamed into place
    voice, started = Voice(progress=False), launchers.launch()
    with contextlib.suppress(AttributeError):
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    if started is None:
        return _lead(arguments, None, voice)
    from mpibvs.parallel import session, signals

    # A signal that comes while ranks start up is kept for the first round, and so does not kill the job.
    with signals.deferred(until_exit=True):
        try:
            team = team_of(environment.join_world(started))
        except MpibvsError as error:
            if _reports(error, started):
                voice.say(f"Error: {error}")
            else:
                time.sleep(3)  # the launcher may end the rank that speaks, once another exits
            return error.status
        if team.rank:
            status = session.serve(team)
        else:
            with team.all_or_none():
                status = _lead(arguments, team, voice)
                session.dismiss(team, status)
    return status
