"""The seeded state machines of tests/harness: a short run of each, and proof that they find faults."""

from datetime import UTC

import numpy as np
import pytest
from harness import healing_machine, provisioning_machine, state_machine
from harness.healing_machine import DistrictMachine
from harness.provisioning_machine import ProvisioningMachine
from harness.state_machine import BrokenError, Machine

from hoplabel.controller.controller import Controller
from hoplabel.controller.messenger import Messenger
from hoplabel.controller.time_of_day import time_of_day
from hoplabel.controller.update import Update
from host_preprocess.mending import rollout
from node_runtime.boot import Firmware
from node_runtime.gateway.arrivals import Arrivals
from node_runtime.gateway.dispatcher import Dispatcher
from node_runtime.mgmt.firmware import Installer
from node_runtime.mgmt.fitness import Fitness
from node_runtime.mgmt.keys import Keys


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


def keep_a_firmware_untested(monkeypatch):
    def test(installer, body, real=Installer.test):
        real(installer, body)
        installer._disk.write("firmware/running", body[:3].hex().encode())

    monkeypatch.setattr(Installer, "test", test)


def accept_the_old_key_until_a_restart(monkeypatch):
    def use(keys, new, generation, real=Keys._use):
        old = [keys._link.key, *keys._others]
        real(keys, new, generation)
        keys._others += old

    monkeypatch.setattr(Keys, "_use", use)
    monkeypatch.setattr(Firmware, "_on_bad_tag", lambda firmware, frame: firmware.get_keys().on_bad_tag(frame))


def tell_the_time_two_seconds_ahead(monkeypatch):
    monkeypatch.setattr(Controller, "time_of_day", lambda controller, seconds: time_of_day(seconds + 2, UTC))


def broken_by(seed, machine_type):
    try:
        state_machine.run(seed, machine_type)
    except BrokenError as error:
        return error.invariant


def first_to_break(invariant, machine_type, seeds):
    seed = next((seed for seed in seeds if broken_by(seed, machine_type) == invariant), None)
    print("found by seed", seed)  # start the search there, if a change has made it long
    return seed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "invariant", "machine_type", "first_seed"),
    [
        (give_the_host_one_builds_arrivals, 1, Machine, 1),
        (let_the_gateway_switch_alone, 3, Machine, 6),
        (stage_over_the_gateways_build, 3, Machine, 17),
        (keep_a_firmware_untested, 7, ProvisioningMachine, 1),
        (accept_the_old_key_until_a_restart, 8, ProvisioningMachine, 21),
        (tell_the_time_two_seconds_ahead, 9, ProvisioningMachine, 0),
    ],
)
def test_it_finds_a_planted_fault(monkeypatch, plant, invariant, machine_type, first_seed):
    plant(monkeypatch)
    assert first_to_break(invariant, machine_type, range(first_seed, first_seed + 100)) is not None


def send_in_any_order(monkeypatch):
    monkeypatch.setattr(rollout, "_rules", lambda pieces, ids: (np.empty(0, int), np.empty(0, int)))


def let_obsolete_heights_answer(monkeypatch):
    monkeypatch.setattr(Fitness, "_let_search", lambda fitness, is_fit: None)


@pytest.mark.slow
@pytest.mark.parametrize(("take_out_a_fix", "invariant"), [(send_in_any_order, 5), (let_obsolete_heights_answer, 6)])
def test_it_finds_a_loop_only_if_a_guard_is_taken_out(monkeypatch, take_out_a_fix, invariant):
    with monkeypatch.context() as patch:
        take_out_a_fix(patch)
        seed = first_to_break(invariant, DistrictMachine, range(20, 500, 5))
    assert seed is not None
    assert broken_by(seed, DistrictMachine) is None
