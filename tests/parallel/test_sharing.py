"""Holding the rows once on a machine, under conda's Python and in containers."""

import ctypes
import json
import os
import socket
import sys
import types
from pathlib import Path

import numpy as np
import oracle
import pytest
from launching import is_open_mpi, mpiexec, program, run, table

from mpibvs.parallel import descriptors
from mpibvs.sharing import NodeArray

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems have no files without names")
OWN_USERS_AND_PROCESSES = ["unshare", "--user", "--map-root-user", "--pid", "--fork", "--mount-proc"]


@pytest.mark.parametrize("in_c_library", [True, False])
def test_without_os_memfd_create_an_array_is_still_in_no_folder(monkeypatch, in_c_library):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    if not in_c_library:
        old_library = types.SimpleNamespace(syscall=ctypes.CDLL(None).syscall)
        monkeypatch.setattr(ctypes, "CDLL", lambda *_, **__: old_library)
    made = NodeArray.copy_of(np.arange(100_000.0))
    assert os.readlink(made.address.path).startswith("/memfd:")
    assert os.fstat(made.descriptor).st_nlink == 0
    assert not os.get_inheritable(made.descriptor)
    source = f"from mpibvs.sharing import *; print(NodeArray.attach({made.address!r}).array.sum())"
    assert float(run(program(source)).stdout) == 100_000 * 99_999 / 2


def test_a_mailbox_takes_a_file_only_with_its_password():
    Path("right").touch()
    Path("wrong").touch()
    with descriptors.mailbox() as mailbox, open("right") as right, open("wrong") as wrong:
        descriptors.send(wrong.fileno(), mailbox.recipient._replace(password=bytes(16)))
        assert mailbox.collect() is None
        descriptors.send(wrong.fileno(), mailbox.recipient._replace(password=bytes(16)))
        descriptors.send(right.fileno(), mailbox.recipient)
        with open(mailbox.collect()) as received:
            assert os.path.sameopenfile(received.fileno(), right.fileno())


def test_a_system_without_abstract_sockets_has_no_mailbox(monkeypatch):
    def refuse(*_):
        raise FileNotFoundError

    monkeypatch.setattr(socket.socket, "bind", refuse)
    with descriptors.mailbox() as mailbox:
        assert mailbox is None


@pytest.mark.slow
@pytest.mark.parametrize(("own_network", "copies"), [(False, 1), (True, 3)])
def test_ranks_in_rootless_containers(own_network, copies):
    """Giving the containers the host's network, as the note advises, leads from the second case to the first."""
    container = OWN_USERS_AND_PROCESSES + ["--net"] * own_network
    if is_open_mpi() or run([*container, "true"]).returncode:
        pytest.skip("needs MPICH, and the right to make namespaces")
    x, y = table(3, n_obs=10_000)
    np.savez("data.npz", x=x, y=y > 0)
    source = """
import json, os, numpy, mpibvs
from mpi4py import MPI
data = numpy.load("data.npz")
fit = mpibvs.exact(data["x"], data["y"], family="binomial", comm=MPI.COMM_WORLD)
rows = fit.subject.design.observed.values
held = MPI.COMM_WORLD.gather((os.fstat(rows.descriptor).st_ino, rows.array.sum()))
if held:
    print(json.dumps([held, list(fit.inclusion)]))
"""
    # MPI itself must do without /proc and the network here.
    ended = run([*mpiexec(3), *container, *program(source)], {"UCX_TLS": "sysv,self"})
    assert ended.returncode == 0, ended
    held, inclusion = json.loads(ended.stdout.splitlines()[-1])
    files, sums = zip(*held, strict=True)
    assert (len(set(files)), len(set(sums))) == (copies, 1)
    assert ended.stderr.count("hold their own copies") == (copies > 1)
    np.testing.assert_allclose(inclusion, oracle.solve_fitted(y > 0, x.T, "binomial").inclusion, atol=1e-6)
