"""A study gives the same table in one process, in several, and on a local Dask cluster."""

import os
import socket
import sys
import threading

import pandas as pd
import psutil
import pytest
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from crossedlib import CrossedError
from crossedlib.compendium._cli import main
from crossedlib.compendium.simulation import Scenario, _block, _workers, simulate

SCENARIOS = [
    Scenario(100, 100, beta_dist="mixture"),
    Scenario(20, 10, 30, error_dist=stats.t(5)),
    Scenario(6, 5, alpha_dist=lambda rng, shape: rng.exponential(size=shape) - 1),
]


def run(scenarios=SCENARIOS, **options):
    def mine(fits, effect, levels, confidence):  # local, so it travels as a notebook's does
        found = fits.intervals(effect, "lsw", levels=levels)
        widths = fits.rng.random(found.eblup.shape) * fits.y.std(axis=(1, 2, 3))[:, None]
        return found._replace(half_width=widths)

    return simulate(scenarios, replicates=110, **{"methods": ["lsw", "averaged", mine]} | options)


def assert_identical(first, second):
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def fatal(victims):
    """Normal draws, which kill the process that makes them if it is one of these."""

    def normal(rng, shape):
        if victims(os.getpid()):
            psutil.Process().kill()
        return rng.standard_normal(shape)

    return normal


@pytest.fixture(scope="module")
def serial():
    assert len(_block.blocks(SCENARIOS[0], 110, 0)) > 2  # so that the order of sums matters
    return run()


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_any_number_of_jobs_gives_the_same_table(serial):
    assert_identical(run(jobs=2), serial)


def test_a_task_has_one_blas_thread_and_the_caller_keeps_its_own(serial):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def spy(rng, shape):
        seen.append(threads())
        return rng.standard_normal(shape)

    seen = []
    with threadpool_limits(2):
        if not (before := threads()):
            pytest.skip("threadpoolctl finds no BLAS to limit")
        assert_identical(run([*SCENARIOS, Scenario(5, 4, alpha_dist=spy)])[: len(serial)], serial)
        assert seen[-1] == {1} and threads() == before == {2}


def test_a_dead_process_gets_a_clear_error():
    here = os.getpid()
    scenario = Scenario(5, 4, alpha_dist=fatal(lambda pid: pid != here))
    with pytest.raises(CrossedError, match="A worker process died"):
        run([scenario, scenario], jobs=2)


def test_a_cluster_gives_the_same_table(serial, cluster):
    assert_identical(run(scheduler=cluster.scheduler.address), serial)


def test_an_error_in_a_worker_reaches_the_user(cluster):
    here = os.getpid()
    wrong = Scenario(
        5, 4, alpha_dist=lambda rng, shape: rng.standard_normal(shape if os.getpid() == here else 3)
    )
    with pytest.raises(CrossedError, match="alpha_dist was asked for the shape"):
        run(wrong, scheduler=cluster.scheduler.address)


@pytest.mark.parametrize("backend", ["jobs", "scheduler"])
def test_a_method_that_fails_or_cannot_travel_says_so(backend, cluster):
    def broken(fits, effect, levels, confidence):
        return 1 / 0

    def tied(fits, effect, levels, confidence):
        return lock

    lock = threading.Lock()
    where = {backend: 2 if backend == "jobs" else cluster.scheduler.address}
    with pytest.raises(CrossedError, match=r"'broken'.*g=5, h=4.*ZeroDivisionError"):
        run([Scenario(5, 4)] * 2, methods=broken, **where)
    with pytest.raises(CrossedError, match="cannot be sent to another process"):
        run([Scenario(5, 4)] * 2, methods=tied, **where)


def test_a_worker_that_lacks_crossedlib_says_so(cluster):
    def hide():
        ours = [name for name in sys.modules if name.startswith("crossedlib")]
        sys.hidden = {name: sys.modules.pop(name) for name in ours}
        sys.modules["crossedlib"] = None

    def restore():
        del sys.modules["crossedlib"]
        sys.modules.update(sys.hidden)

    cluster.run(hide)
    try:
        with pytest.raises(CrossedError, match="worker cannot import.*'crossedlib"):
            run(Scenario(5, 4), scheduler=cluster.scheduler.address)
    finally:
        cluster.run(restore)


def test_a_worker_killed_in_the_middle_of_a_task_changes_nothing(cluster):
    victim = min(cluster.run(os.getpid).values())
    killer = fatal(lambda pid: pid == victim)
    scenarios = [Scenario(g, 10, error_dist=killer) for g in range(5, 17)]
    assert_identical(run(scenarios, scheduler=cluster.scheduler.address), run(scenarios))
    assert not psutil.pid_exists(victim) or psutil.Process(victim).status() == "zombie"


def test_a_workers_address_is_not_taken_for_the_schedulers(cluster):
    with pytest.raises(CrossedError, match="it is a Worker"):
        run(scheduler=min(cluster.nthreads()))


@pytest.mark.parametrize("listening", [False, True])
def test_a_closed_or_silent_port_gets_a_clear_error(listening, tmp_path, capsys, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(_workers, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as port:  # held, so that nothing else can listen there
        port.bind(("127.0.0.1", 0))
        if listening:
            port.listen()
        address = f"tcp://127.0.0.1:{port.getsockname()[1]}"
        assert main(["reproduce", "--out", str(tmp_path / "out"), "--scheduler", address]) == 1
    assert f"Cannot reach a Dask scheduler at '{address}'" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("address", ["", "127.0.0.1", "tcp://127.0.0.1:port", "web://127.0.0.1:0"])
def test_a_malformed_address_gets_an_example(address):
    pytest.importorskip("distributed")
    with pytest.raises(CrossedError, match="as in tcp://HOST:8786"):
        run(scheduler=address)


def test_without_dask_the_error_advises_what_leaves_crossedlib_as_installed(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(CrossedError, match="pip install distributed$"):
        run(scheduler="tcp://127.0.0.1:0")
