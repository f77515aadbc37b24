"""A MemoryError, wherever it strikes, costs at most one packet."""

import dis
import json
import math
import sys

import pytest
from harness.on_micropython import starve
from harness.support import run_micropython

import hoplabel
from node_runtime.board import loop
from node_runtime.net.forwarder import Forwarder

# Every instruction of these families counts, which is more than ever allocate on MicroPython.
MAY_ALLOCATE = ("CALL", "BUILD_", "BINARY_", "STORE_SUBSCR", "STORE_SLICE", "GET_ITER", "MAKE_", "LIST_", "FORMAT_")


@pytest.fixture(scope="module")
def job():
    pentagon = [(0.8 * math.sin(0.4 * math.pi * n), 0.8 * math.cos(0.4 * math.pi * n)) for n in range(5)]
    bundle = hoplabel.build(hoplabel.Site.of(pentagon, "anbxy"), 1, scheme="zones", epsilon=0.1)
    return {
        "labels": [label.hex() for label in bundle.labels],
        "links": [bundle.neighbours(node) for node in range(5)],
        "source": bundle.id_of("a"),
        "target": bundle.id_of("b"),
        "first_choice": bundle.id_of(hoplabel.route(bundle, "a", "b").hops[1].node),
    }


@pytest.fixture(autouse=True)
def _restore_the_clock(monkeypatch):
    monkeypatch.setattr(loop, "time", loop.time)


def run_traced(mesh, follows, visit):
    """Call `visit` with each instruction, and the one that called it, in the functions that `follows` picks."""

    def on_call(frame, event, argument):
        if follows(frame.f_code):
            frame.f_trace_opcodes, frame.f_trace_lines = True, False
            return on_instruction

    def on_instruction(frame, event, argument):
        if event == "opcode":
            visit((frame.f_code, frame.f_lasti, frame.f_back.f_code, frame.f_back.f_lasti))
        return on_instruction

    sys.settrace(on_call)
    try:
        mesh.trouble(mesh.source.send)
    finally:
        sys.settrace(None)


def allocation_points(job, acknowledges):
    rehearsal = starve.Mesh(job, acknowledges)
    rehearsal.trouble(rehearsal.source.send)  # so that the modules which load on first use have loaded
    points, mesh = {}, starve.Mesh(job, acknowledges)
    run_traced(mesh, lambda code: "node_runtime" in code.co_filename, points.setdefault)
    assert mesh.recovered() == 0
    return [point for point in points if dis.opname[point[0].co_code[point[1]]].startswith(MAY_ALLOCATE)]


def lost_by_error_at(point, job, acknowledges):
    def fail(here):
        if here == point:
            raise MemoryError  # which also ends the tracing

    mesh = starve.Mesh(job, acknowledges)
    run_traced(mesh, lambda code: code is point[0], fail)
    assert mesh.errors == 1
    return mesh.recovered()


@pytest.mark.parametrize("acknowledges", [False, True])
def test_an_error_at_each_allocation_point_in_turn(job, acknowledges):
    points = allocation_points(job, acknowledges)
    covered = {"forward", "_query", "_search", "_on_question", "_on_answer", "add_path", "_relay"}
    covered |= {"_on_timer", "learn", "seal"}
    assert covered <= {point[0].co_name for point in points}
    assert [point for point in points if lost_by_error_at(point, job, acknowledges) not in (0, 1)] == []


def test_without_resume_a_relay_would_wedge(job, monkeypatch):
    monkeypatch.setattr(Forwarder, "resume", lambda self: None)
    assert any(lost_by_error_at(point, job, False) is None for point in allocation_points(job, False))


@pytest.mark.slow
def test_a_real_heap_that_runs_out_at_each_block_in_turn(micropython, job, tmp_path):
    (tmp_path / "job.json").write_text(json.dumps(job))
    lost = json.loads(run_micropython(micropython, "starve.py", tmp_path / "job.json", heap="540k"))
    assert len(lost) > 1000
    assert set(lost) == {0, 1}


@pytest.mark.slow
def test_messages_keep_their_promises_while_a_real_heap_runs_out(micropython, tmp_path):
    pair = hoplabel.build([(0, 0), (1, 0)], 1, scheme="zones")
    job = {"labels": [label.hex() for label in pair.labels], "links": [[1], [0]], "source": 0, "target": 1}
    (tmp_path / "job").write_text(json.dumps(job | {"first_choice": 1}))
    runs, fates = json.loads(run_micropython(micropython, "starve_messages.py", tmp_path / "job", heap="640k"))
    # Whether it was taken, the outcome, how often that was told, and how often it arrived.
    assert runs > 200
    assert (
        {(True, True, 1, 1)} < set(map(tuple, fates)) <= {(True, True, 1, 1), (True, False, 1, 0), (False, None, 0, 0)}
    )
