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
OWN_PROCESSES = ["--pid", "--fork", "--mount-proc"]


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
@pytest.mark.parametrize(("namespaces", "copies"), [([], 1), (OWN_PROCESSES, 1), (["--net"], 3)])
def test_ranks_in_rootless_containers(namespaces, copies):
    """Giving the containers the host's network, as the note advises, leads from the last case to the first."""
    container = ["unshare", "--user", "--map-root-user", *namespaces]
    if run([*container, "true"]).returncode:
        pytest.skip("needs the right to make namespaces")
    if namespaces and is_open_mpi():
        pytest.skip("Open MPI needs the host's process IDs and network")
    x, y = table(3, n_obs=10_000)
    oracle.frame_of(x, (y > 0).astype(int)).to_csv("data.csv", index=False)
    source = """
import os, pathlib
from mpibvs import sharing
from mpibvs.cli import main
from mpibvs.parallel import driver

def noting_the_files(team, job, listen, warm_up=driver._warm_up):
    files = [os.fstat(array.descriptor).st_ino for array in sharing.detach(job)[1]]
    pathlib.Path(f"files-{team.rank}").write_text(str(files))
    warm_up(team, job, listen)

driver._warm_up = noting_the_files
exit(main("exact data.csv --response y --family binomial --json".split()))
"""
    without_network = {"UCX_TLS": "sysv,self"} if "--net" in namespaces else {}
    ended = run([*mpiexec(3), *container, *program(source)], without_network)
    assert ended.returncode == 0, ended.stderr
    files = [Path(f"files-{rank}").read_text() for rank in range(3)]
    assert "[]" not in files
    assert len(set(files)) == copies
    assert ended.stderr.count("hold their own copies") == (copies > 1)
    inclusion = list(json.loads(ended.stdout)["inclusion"].values())
    np.testing.assert_allclose(inclusion, oracle.solve_fitted(y > 0, x.T, "binomial").inclusion, atol=1e-6)
