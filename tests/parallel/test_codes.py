"""Errors and notes keep their codes on the way between processes. test_collective.py has the way between ranks."""

import os
import pickle

import pytest
from launching import mpiexec

from mpibvs.engine import Engine, Job
from mpibvs.errors import ErrorCode, FailedFit, InputError, Stopped
from mpibvs.notes import Note, NoteCode
from mpibvs.parallel import driver, placement
from mpibvs.parallel.checkpoint import JobState
from mpibvs.parallel.environment import NoRoom


class Nothing:
    def merge(self, other):
        return self

    def to_tree(self):
        return {}


class Toy(Job):
    """One task, which goes to the last rank. It raises the fault, if there is one."""

    unit = "tasks"
    kernels = "toy"

    def __init__(self, fault=None):
        self.fault = fault

    def warm_up(self):
        """It has no kernels."""

    def engine(self):
        return ToyEngine(self.fault)

    def tasks(self):
        return [{}]

    def outcome_from_tree(self, tree):
        return Nothing()

    def total(self):
        return 1

    def rough_seconds(self):
        return 0


class ToyEngine(Engine):
    def __init__(self, fault):
        self.to_raise = fault
        self.tasks = []

    def add(self, tasks):
        self.tasks += tasks

    def advance(self):
        if self.tasks and self.to_raise:
            raise self.to_raise
        self.tasks = []
        return False

    def spare(self):
        return 0

    def donate(self, parts):
        gifts = [[] for _ in range(parts)]
        if gifts:
            gifts[-1], self.tasks = self.tasks, []
        return gifts

    def pending(self):
        return self.tasks

    def outcome(self):
        return Nothing()


@pytest.fixture
def on_two_ranks(monkeypatch, tmp_path):
    """Runs a job on ranks that this process starts. Returns its ending and its notes."""
    mpiexec(2)
    monkeypatch.setenv("MPIBVS_CACHE_DIR", str(tmp_path))
    # A rank imports this module to unpickle the job.
    folders = [os.path.dirname(__file__), os.environ.get("PYTHONPATH")]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(filter(None, folders)))

    def run(job, control):
        events = []
        ending = placement.run_job(job, JobState(job.tasks(), {}, job.total()), control, events.append, None, 2)
        assert ending.ranks == 2
        return ending, [event["note"] for event in events if "note" in event]

    return run


@pytest.mark.parametrize(
    ("error", "code"),
    [
        (InputError("a message", code=ErrorCode.COLUMN), ErrorCode.COLUMN),
        (NoRoom("a message"), ErrorCode.MACHINE),
        (Stopped("a message"), ErrorCode.STOPPED),
        (FailedFit(True, [1, 2], code=ErrorCode.SEPARATION), ErrorCode.SEPARATION),
    ],
)
def test_a_pickled_error_keeps_its_code(error, code):
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), copy.args, copy.code) == (type(error), error.args, code)


def test_a_fault_on_another_rank_reaches_the_caller_with_its_code(on_two_ranks):
    ending, _ = on_two_ranks(Toy(FailedFit(True, [3], code=ErrorCode.SEPARATION)), driver.Control())
    assert ending.fault.args == (True, [3])
    assert ending.fault.code is ErrorCode.SEPARATION


def test_a_note_of_rank_0_reaches_the_caller_with_its_code(on_two_ranks):
    _, notes = on_two_ranks(Toy(), driver.Control(checkpoint="absent/run.ckpt"))
    assert all(isinstance(note, Note) for note in notes)
    assert "Cannot write the checkpoint" in notes[-1]
    assert notes[-1].code is NoteCode.MACHINE
