from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from rpwa_plugin.sweep import turns
from rpwa_plugin.sweep.crew import Crew
from rpwa_plugin.sweep.task import Task
from tests.sweep.helpers import BASE, until


@pytest.fixture(autouse=True)
def own_locks(monkeypatch, tmp_path):
    monkeypatch.setattr(turns, "_LOCK", str(tmp_path / "lock"))
    monkeypatch.setattr(turns, "_QUEUE", str(tmp_path / "queue"))


def gets_turn(*, alone):
    impatient = Event()
    impatient.set()
    try:
        with turns.turn(alone=alone, stop=impatient):
            return True
    except turns.StoppedError:
        return False


@pytest.mark.parametrize("first_alone", [False, True])
@pytest.mark.parametrize("second_alone", [False, True])
def test_only_plans_share_a_machine(first_alone, second_alone):
    with turns.turn(alone=first_alone, stop=Event()):
        assert gets_turn(alone=second_alone) == (not first_alone and not second_alone)
    assert gets_turn(alone=second_alone)


def test_an_emulation_waits_for_plans_and_new_plans_wait_for_it():
    crew = Crew()
    with ThreadPoolExecutor() as pool, turns.turn(alone=False, stop=Event()):
        try:
            waiting = pool.submit(crew.do, Task(BASE, emulated=True, settings={}))
            until(lambda: not gets_turn(alone=False))
        finally:
            crew.stop()
        assert isinstance(waiting.exception(), turns.StoppedError)
