import psutil
import pytest
from launching import MARK, leftovers


def pytest_ignore_collect(collection_path, config):
    """Without --with-mpi, test_launchers.py runs these tests through the launcher."""
    if collection_path.name == "test_collective.py" and not config.getoption("--with-mpi"):
        return True
    return None


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    """Each test works in its own folder, and marks the processes that it starts so that none outlives it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(MARK, str(tmp_path))
    yield
    left = leftovers()
    for process in left:
        try:
            process.kill()
        except psutil.NoSuchProcess:
            continue
    assert not left, "processes were left behind"
