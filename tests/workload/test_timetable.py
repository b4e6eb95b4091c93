"""When a gate lets outputs go, on a planned processor with two cores."""

from rpwa_plugin.queueing.processor import Processor
from rpwa_plugin.workload.gate.relay import Piece
from rpwa_plugin.workload.gate.timetable import Held, Timetable, Turn


class Client:
    """A timetable only tells conversations apart."""


def begun(*clients):
    """A turn of 10 s for each, all at time 1, and an output of the last."""
    timetable = Timetable()
    timetable.move_to(Processor(cores=2))
    turns = [Turn(Piece(c, b"?", read_at=1.0), 0, False, computes_s=10.0) for c in clients]
    for turn in turns:
        timetable.begin(turn)
    timetable.hold(Held(Piece(clients[-1], b"!"), turns[-1], 10.0))
    timetable.update(lambda _: True)
    return timetable, turns


def test_two_clients_are_served_side_by_side_and_one_clients_inputs_in_turn():
    assert begun(Client(), Client())[0].next_due_at == 11
    assert begun(*[Client()] * 2)[0].next_due_at == 21


def test_work_that_shows_late_puts_off_an_output_that_is_held():
    timetable, turns = begun(Client(), Client(), Client())
    assert timetable.next_due_at == 21
    turns[0].computes_s, turns[1].computes_s = 15.0, 12.0
    timetable.update(lambda _: False)
    assert timetable.take_due(22.9) == [] and len(timetable.take_due(23.0)) == 1
