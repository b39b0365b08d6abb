"""Calls with `comm=`, on every rank of `mpiexec -n N python -m pytest --with-mpi`.

Rank 0 computes each reference alone, and every rank compares its own result with it.
"""

import math
import os
import pickle
import signal
import time

import numpy as np
import pytest
from genotypes import linked, trait
from launching import assert_identical, assert_same_enumeration, table

import mpibvs
from mpibvs.engines.enumeration.job import Enumerator
from mpibvs.engines.samplers.job import Sampling
from mpibvs.errors import ErrorCode
from mpibvs.parallel import checkpoint
from mpibvs.parallel.team import MpiTeam, team_of
from mpibvs.sharing import NodeArray

pytestmark = pytest.mark.mpi
CHAINS = {"seed": 7, "iterations": 600, "replicates": 3}


@pytest.fixture
def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def alone(world, function, *data, **settings):
    return world.bcast(function(*data, ranks=1, **settings) if world.rank == 0 else None)


def gate_after_one_slice(team, open_gate=MpiTeam.open_gate):
    """A barrier that is shut when first tested, and then waits. A rank so does one slice in a round, however late."""
    is_open = open_gate(team)
    first_test = iter([True])

    def test():
        if next(first_test, False):
            return False
        while not is_open():
            time.sleep(0.001)  # only to spare the processor
        return True

    return test


def on_first(world, ranks, function, *data, **settings):
    """A call on the first few ranks. Returns its result, or None if it stopped with a checkpoint.

    Under a time limit of zero, each rank does exactly one slice of work.
    """
    part, result = world.Split(int(world.rank >= ranks)), None
    if world.rank < ranks:
        try:
            with pytest.MonkeyPatch.context() as patch:
                if settings.get("time_limit") == 0:
                    patch.setattr(MpiTeam, "open_gate", gate_after_one_slice)
                result = function(*data, comm=part, **settings)
        except mpibvs.Stopped as stop:
            assert (stop.status, stop.code) == (75, ErrorCode.STOPPED)
    part.Free()
    return world.bcast(result)


def saved(world):
    return world.bcast(checkpoint.load("run.ckpt") if world.rank == 0 else None)


def broken_run(world, function, *data, **settings):
    """Stop as early as possible on one rank, on two and on one again, and finish on all."""
    done = 0
    for ranks in (1, 2, 1):
        result = on_first(world, ranks, function, *data, checkpoint="run.ckpt", time_limit=0, **settings)
        state = saved(world)
        if not done:
            assert result is None and state.tasks
            first = state
        assert state.done > done or not state.tasks
        done = state.done
    return first, function(*data, checkpoint="run.ckpt", comm=world, **settings)


@pytest.mark.parametrize("n_terms", [1, 2, 7])
def test_tiny_enumerations_match_least_squares(world, n_terms):
    x, y = table(n_terms)
    n_obs, models = len(y), np.array(list(np.ndindex(*[2] * n_terms)), bool)
    sse = np.array([np.linalg.lstsq(np.column_stack([np.ones(n_obs), x[:, model]]), y)[1][0] for model in models])
    factors = (1 + n_obs) ** ((n_obs - 1 - models.sum(axis=1)) / 2) * (1 + n_obs * sse / sse[0]) ** ((1 - n_obs) / 2)
    result = mpibvs.exact(x, y, comm=world)
    assert result.facts["run"]["ranks"] == world.size
    np.testing.assert_allclose(result.arrays["inclusion"], factors @ models / factors.sum(), rtol=1e-11)
    np.testing.assert_array_equal(result.arrays["top_included"], models[np.argsort(-factors)])


@pytest.mark.parametrize(
    ("n_terms", "settings"),
    [
        (25, {}),
        (19, {"prior": "robust", "model_prior": "beta-binomial", "top": 7}),
        (70, {"max_size": 2}),
        (26, {"max_size": 8}),
    ],
)
def test_exact_equals_one_rank(world, n_terms, settings):
    data = table(n_terms)
    reference = alone(world, mpibvs.exact, *data, **settings)
    assert_same_enumeration(mpibvs.exact(*data, comm=world, **settings), reference)


@pytest.mark.parametrize(
    ("command", "settings"),
    [("sample", {"method": method}) for method in ("gibbs", "bas", "ssbm")]
    + [("sample", {"target_se": 0.004}), ("compare", {})],
)
def test_samplers_are_identical_for_a_seed(world, command, settings):
    function, data = getattr(mpibvs, command), table(14)
    reference = alone(world, function, *data, **CHAINS, **settings)
    assert_identical(function(*data, comm=world, **CHAINS, **settings), reference)


def test_best_lists_what_exact_does(world):
    data = table(24)
    reference, result = alone(world, mpibvs.exact, *data, top=200), mpibvs.best(*data, top=200, comm=world)
    assert result.facts["certified"]
    np.testing.assert_array_equal(result.arrays["top_included"], reference.arrays["top_included"])


def test_skipping_is_shared_and_resumes_on_other_ranks(world):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 38))
    data = x, x[:, :5].sum(axis=1) + rng.normal(size=600)
    reference = alone(world, mpibvs.exact, *data, tolerance=0.001)
    for ranks in (1, 2, 1, 2):
        assert on_first(world, ranks, mpibvs.exact, *data, tolerance=0.001, checkpoint="run.ckpt", time_limit=0) is None
    resumed = mpibvs.exact(*data, tolerance=0.001, checkpoint="run.ckpt", comm=world)
    for result in (mpibvs.exact(*data, tolerance=0.001, comm=world), resumed):
        assert 0 < result.skipped_mass <= 0.001 and result.facts["run"]["ranks"] == world.size
        np.testing.assert_allclose(result.inclusion_bounds, reference.inclusion_bounds, atol=1e-7)
        np.testing.assert_array_equal(result.arrays["top_included"], reference.arrays["top_included"])


def test_exact_resumes_on_other_ranks(world):
    data = table(27)
    reference = alone(world, mpibvs.exact, *data, coefficients=True)
    assert_same_enumeration(broken_run(world, mpibvs.exact, *data, coefficients=True)[1], reference)


@pytest.mark.parametrize("method", ["gibbs", "bas", "ssbm"])
def test_a_single_chain_resumes_in_its_middle(world, method):
    data, settings = table(14), CHAINS | {"method": method, "replicates": 1, "iterations": 3000}
    first, result = broken_run(world, mpibvs.sample, *data, **settings)
    assert ["state" in task for task in first.tasks] == [True]
    assert_identical(result, alone(world, mpibvs.sample, *data, **settings))


def test_compare_resumes_with_the_seed_that_it_drew(world):
    data, settings = table(14), CHAINS | {"seed": None}
    first, result = broken_run(world, mpibvs.compare, *data, **settings)
    assert_identical(result, alone(world, mpibvs.compare, *data, **settings | {"seed": first.plan["seed"]}))


def test_a_target_error_resumes_after_doubling(world, monkeypatch):
    data, settings, extend = table(14), CHAINS | {"target_se": 0.001, "iterations": 4000}, Sampling.extend
    reference = alone(world, mpibvs.sample, *data, **settings)

    def extend_and_signal(job, outcome):
        os.kill(os.getpid(), signal.SIGUSR1)
        return extend(job, outcome)

    with monkeypatch.context() as patch:
        patch.setattr(Sampling, "extend", extend_and_signal)
        assert on_first(world, 1, mpibvs.sample, *data, checkpoint="run.ckpt", **settings) is None
    assert ["state" in task for task in saved(world).tasks] == [True] * 3
    assert_identical(mpibvs.sample(*data, checkpoint="run.ckpt", comm=world, **settings), reference)


def test_best_resumes_on_other_ranks(world, monkeypatch):
    monkeypatch.setattr("mpibvs.engines.search.job._SLICE", 100_000)  # so that the first stop falls early in the search
    data = table(38, n_obs=150)
    result, reference = broken_run(world, mpibvs.best, *data)[1], alone(world, mpibvs.best, *data)
    assert result.facts["certified"]
    assert_identical(result, reference)


def test_a_signal_to_the_last_rank_stops_all(world, monkeypatch):
    advance = Enumerator.advance
    if world.rank == world.size - 1:
        monkeypatch.setattr(Enumerator, "advance", lambda self: os.kill(os.getpid(), signal.SIGTERM) or advance(self))
    before = signal.getsignal(signal.SIGTERM)
    with pytest.raises(mpibvs.Stopped, match="SIGTERM"):
        mpibvs.exact(*table(46), checkpoint="run.ckpt", comm=world)
    assert signal.getsignal(signal.SIGTERM) == before


def test_every_rank_gets_the_error_and_can_go_on(world):
    x, y = table(4)
    with pytest.raises(mpibvs.InputError, match=r"absent\.csv"):
        mpibvs.exact("absent.csv", response="y", comm=world)
    with pytest.raises(mpibvs.InputError, match="ranks= is"):
        mpibvs.exact(x, y, ranks=world.size + 1, comm=world)
    assert mpibvs.exact(*(x, y) if world.rank == 0 else (None,), comm=world).facts["n_models"] == 16


def test_an_error_has_its_code_on_every_rank(world):
    with pytest.raises(mpibvs.InputError) as refusal:
        mpibvs.exact(*table(4), prior="hyper-g:1", comm=world)
    assert refusal.value.code is ErrorCode.PRIOR


def test_sub_communicators_run_different_jobs_at_once(world):
    references = [alone(world, mpibvs.exact, *table(18, seed)) for seed in (0, 1)]
    half = world.Split(world.rank % 2)
    result = mpibvs.exact(*table(18, world.rank % 2), comm=half)
    assert result.facts["run"]["ranks"] == half.size
    half.Free()
    assert_same_enumeration(result, references[world.rank % 2])


def test_a_reduction_keeps_the_order_of_ranks_and_spares_rank_0(world):
    team, merges = team_of(world), []
    part = np.full(100_000, world.rank)  # large enough to travel outside the pickle
    whole = team.reduce(part, lambda left, right: merges.append(1) or np.concatenate([left, right]))
    team.close()
    if world.rank == 0:
        np.testing.assert_array_equal(whole, np.arange(world.size).repeat(100_000))
        assert len(merges) == math.ceil(math.log2(world.size))


def test_a_stalled_rank_gives_its_range_away(world, monkeypatch):
    """The last rank does nothing while it has work to spare, so the job ends only if the others take that work."""
    data, advance = table(21), Enumerator.advance
    reference = alone(world, mpibvs.exact, *data)
    if world.rank == world.size - 1 > 0:
        monkeypatch.setattr(Enumerator, "advance", lambda self: bool(self.spare()) or advance(self))
    assert_same_enumeration(mpibvs.exact(*data, comm=world), reference)


def test_the_callers_messages_are_left_alone(world):
    requests = [world.isend(world.rank, 0, tag) for tag in range(4)]
    mpibvs.exact(*table(18), comm=world)
    if world.rank == 0:
        assert all(world.recv(source=rank, tag=tag) == rank for rank in range(world.size) for tag in range(4))
    for request in requests:
        request.wait()


def binary(n_terms, n_obs=80):
    x, y = table(n_terms, n_obs=n_obs)
    return x, (y > 0).astype(int)


def test_a_binomial_enumeration_and_search_resume_on_other_ranks(world):
    data, settings = binary(13, 400), {"family": "binomial", "prior": "bic", "top": 50}
    reference = alone(world, mpibvs.exact, *data, **settings)
    _, result = broken_run(world, mpibvs.exact, *data, **settings)
    assert result.facts["n_models"] == 2**13
    np.testing.assert_allclose(result.inclusion, reference.inclusion, atol=1e-7, rtol=0)
    for found in (result, mpibvs.best(*data, comm=world, **settings)):
        np.testing.assert_array_equal(found.arrays["top_included"], reference.arrays["top_included"])


def test_binomial_chains_resume_and_are_identical_for_a_seed(world):
    data, settings = binary(10), CHAINS | {"family": "binomial"}
    assert_identical(
        broken_run(world, mpibvs.sample, *data, **settings)[1], alone(world, mpibvs.sample, *data, **settings)
    )


@pytest.mark.parametrize("hosts", [1, 2])
def test_each_host_holds_the_rows_once(world, monkeypatch, hosts):
    """The last rank and any other odd one play a second host, which cannot see the first one's memory."""
    far = hosts > 1 and world.rank > 0 and (world.rank % 2 == 1 or world.rank == world.size - 1)
    if far:
        first, attach = f"/proc/{world.bcast(None)}/", NodeArray.attach
        monkeypatch.setattr("socket.gethostname", lambda: "far")
        monkeypatch.setattr("mpibvs.parallel.broadcasting.machine", lambda: "far")
        monkeypatch.setattr(
            NodeArray, "attach", lambda at: attach(at._replace(path=at.path.replace(first, "/absent/")))
        )
    else:
        world.bcast(os.getpid())
    result = mpibvs.exact(*binary(3, 10_000), family="binomial", comm=world)
    rows = result.study.likelihood.observed.values
    held = world.allgather((far, os.stat(rows.address.path).st_ino, float(rows.array.sum())))
    assert len({place[:2] for place in held}) == len({place[1] for place in held}) == hosts
    assert len({place[2] for place in held}) == 1
    world.barrier()


def test_no_message_grows_with_the_job_or_its_result(world, monkeypatch):
    """Before MPI 4 a message must stay under 2 GiB. Here the limit is 512 bytes, but for those that pkl5 sends."""
    limit = 512

    class Limited(type(world)):
        pass

    def limited(name):
        def call(self, value=None, *arguments, **keywords):
            length = len(value) if name == "Bcast" else len(pickle.dumps(value))
            assert length <= limit, f"{name} of {length} bytes"
            return getattr(type(world), name)(self, value, *arguments, **keywords)

        return call

    for name in ("bcast", "Bcast", "scatter", "gather", "allgather", "send"):
        setattr(Limited, name, limited(name))
    monkeypatch.setattr("mpibvs.parallel.broadcasting._MESSAGE_BYTES", limit)
    data, settings = table(30), CHAINS | {"method": "bas", "iterations": 3000}
    reference = alone(world, mpibvs.sample, *data, **settings)
    # The tasks of a resumed job are replicates that are part done, and so large.
    assert on_first(world, 2, mpibvs.sample, *data, checkpoint="run.ckpt", time_limit=0, **settings) is None
    assert len(pickle.dumps(saved(world).tasks)) > limit
    assert_identical(mpibvs.sample(*data, comm=Limited(world), checkpoint="run.ckpt", **settings), reference)


def test_a_failed_fit_on_any_rank_is_one_error_on_all(world, monkeypatch):
    monkeypatch.setattr("mpibvs.likelihoods.glm.separation.check_separation", lambda problem, *_, **__: (problem, []))
    x, _ = table(9)
    with pytest.raises(mpibvs.InputError, match="completely separated by 'x2', 'x8'"):
        mpibvs.exact(x, x[:, 1] > x[:, 7], family="binomial", comm=world)


def test_a_wide_table_is_identical_for_a_seed(world):
    x = linked(130, 5100, 1)
    data, settings = (x, trait(x, {40: 1.0}, 2)), CHAINS | {"model_prior": "bernoulli:0.0005", "iterations": 300}
    result = mpibvs.sample(*data, comm=world, **settings)
    assert "held_joint_inclusion" in result.arrays
    assert_identical(result, alone(world, mpibvs.sample, *data, **settings))
