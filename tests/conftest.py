import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_sessionstart(session):
    """Compile the three families of kernels side by side, and once. Workers would each compile all that they meet."""
    if not session.config.getoption("numprocesses") or hasattr(session.config, "workerinput"):
        return
    calls = (
        "exact(); exact(prior='robust'); exact(coefficients=False); exact(coefficients=False, prior='robust')",
        "compare(iterations=10, replicates=1)",
        "best(); exact(tolerance=0.1); exact(family='poisson'); best(family='poisson', prior='bic')",
    )
    start = (
        "import functools, mpibvs\n"
        "exact, compare, best = (functools.partial(getattr(mpibvs, name), 'la-ozone', 'ozone ~ wind', ranks=1) "
        "for name in ('exact', 'compare', 'best'))\n"
    )
    for process in [
        subprocess.Popen([sys.executable, "-c", start + call], stderr=subprocess.DEVNULL) for call in calls
    ]:
        process.wait()


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        for item in items:
            if item.get_closest_marker("slow"):
                item.add_marker(pytest.mark.skip(reason="needs --slow"))


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data that lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return folder


@pytest.fixture
def stopping_every(monkeypatch):
    """Call it with a number of iterations. A sampler in this process then gets a signal each time it has done so many.

    A time limit would stop it at a place that depends on the machine's load, or not at all.
    """
    from mpibvs.engines.samplers.job import Replicator

    def arrange(iterations):
        advance, left = Replicator.advance, iterations

        def counted(engine):
            nonlocal left
            before, engine.steps = engine.done, min(engine.steps, int(left))
            busy = advance(engine)
            left -= engine.done - before
            if left < 1:
                left = iterations
                os.kill(os.getpid(), signal.SIGUSR1)
            return busy

        monkeypatch.setattr(Replicator, "advance", counted)

    return arrange


def pytest_make_parametrize_id(val, argname):
    """Archives hold the time of their making, and every worker must give a test the same name."""
    return argname if isinstance(val, bytes) else None
