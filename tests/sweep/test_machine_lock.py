from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from rpwa_plugin.sweep import pool as pools
from rpwa_plugin.sweep.model import Task
from rpwa_plugin.sweep.pool import ProcessPool
from tests.sweep.helpers import BASE, until


@pytest.fixture(autouse=True)
def own_locks(monkeypatch, tmp_path):
    monkeypatch.setattr(pools, "_LOCK", str(tmp_path / "lock"))
    monkeypatch.setattr(pools, "_QUEUE", str(tmp_path / "queue"))


def gets_lock(*, alone):
    impatient = Event()
    impatient.set()
    try:
        with pools.machine_lock(exclusive=alone, stop=impatient):
            return True
    except pools.StoppedError:
        return False


@pytest.mark.parametrize("first_alone", [False, True])
@pytest.mark.parametrize("second_alone", [False, True])
def test_only_plans_share_a_machine(first_alone, second_alone):
    with pools.machine_lock(exclusive=first_alone, stop=Event()):
        assert gets_lock(alone=second_alone) == (not first_alone and not second_alone)
    assert gets_lock(alone=second_alone)


def test_an_emulation_waits_for_plans_and_new_plans_wait_for_it():
    pool = ProcessPool()
    with ThreadPoolExecutor() as threads, pools.machine_lock(exclusive=False, stop=Event()):
        try:
            waiting = threads.submit(pool.run, Task(BASE, emulated=True, settings={}))
            until(lambda: not gets_lock(alone=False))
        finally:
            pool.stop()
        assert isinstance(waiting.exception(), pools.StoppedError)
