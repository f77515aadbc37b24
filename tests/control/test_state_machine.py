"""The seeded state machines of tests/harness: a short run of each, and proof that they find faults."""

import numpy as np
import pytest
from harness import healing_machine, provisioning_machine, state_machine
from harness.state_machine import BrokenError

from hoplabel.controller.messenger import Messenger
from hoplabel.controller.update import Update
from host_preprocess.mending import rollout
from node_runtime.gateway.arrivals import Arrivals
from node_runtime.gateway.dispatcher import Dispatcher
from node_runtime.mgmt.fitness import Fitness


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 25))])
def test_no_invariant_breaks(seed):
    counts = state_machine.run(seed)
    assert min(counts["apply"], counts["checked by packets"], counts["confirmed reports"]) > 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_no_invariant_breaks_while_healing(seed):
    counts = healing_machine.run(seed)
    assert min(counts["states checked"], counts["checked by packets"], counts["confirmed reports"]) > 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_no_invariant_breaks_while_provisioning(seed):
    counts = provisioning_machine.run(seed)
    assert min(counts["apply"], counts["clocks checked"], counts["confirmed reports"]) > 0


def give_the_host_one_builds_arrivals(monkeypatch):
    real = Arrivals.add

    def add(arrivals, bundle, *rest):
        if bundle.hex() == arrivals._timers.owner.builds[0].role["bundle"]:
            real(arrivals, bundle, *rest)

    def init(dispatcher, relay, *rest, real=Dispatcher.__init__):
        relay.timers.owner = relay
        real(dispatcher, relay, *rest)

    monkeypatch.setattr(Arrivals, "add", add)
    monkeypatch.setattr(Dispatcher, "__init__", init)


def let_the_gateway_switch_alone(monkeypatch):
    """The host then also speaks only the gateway's new build, as it did in release 0.2."""

    async def commit_gateway(update):
        await update._switch(update._steps, [update._gateway])

    monkeypatch.setattr(Update, "_commit_gateway", commit_gateway)
    monkeypatch.setattr(Messenger, "builds_of", lambda self, name: [each for each in self.served()[:1] if name in each])


def stage_over_the_gateways_build(monkeypatch):
    async def do_nothing(update, base, names):
        pass

    monkeypatch.setattr(Update, "_return_to_base", do_nothing)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("take_out_a_fix", "invariant"),
    [(give_the_host_one_builds_arrivals, 1), (let_the_gateway_switch_alone, 3), (stage_over_the_gateways_build, 3)],
)
def test_it_finds_a_fault_whose_fix_is_taken_out(monkeypatch, take_out_a_fix, invariant):
    take_out_a_fix(monkeypatch)
    broken = set()
    for seed in range(100):
        try:
            state_machine.run(seed)
        except BrokenError as error:
            print(seed, error)
            broken.add(error.invariant)
        if invariant in broken:
            break
    assert invariant in broken


def send_in_any_order(monkeypatch):
    monkeypatch.setattr(rollout, "_rules", lambda pieces, ids: (np.empty(0, int), np.empty(0, int)))


def let_obsolete_heights_answer(monkeypatch):
    monkeypatch.setattr(Fitness, "_let_search", lambda fitness, is_fit: None)


@pytest.mark.slow
@pytest.mark.parametrize(("take_out_a_fix", "invariant"), [(send_in_any_order, 5), (let_obsolete_heights_answer, 6)])
def test_it_finds_a_loop_only_if_a_guard_is_taken_out(monkeypatch, take_out_a_fix, invariant):
    def play(seed):
        try:
            state_machine.run(seed, healing_machine.DistrictMachine)
        except BrokenError as error:
            return error.invariant

    with monkeypatch.context() as patch:
        take_out_a_fix(patch)
        seed = next(seed for seed in range(20, 500, 5) if play(seed) == invariant)
    assert play(seed) is None
