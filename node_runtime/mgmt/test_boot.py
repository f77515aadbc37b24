"""The timers of a new application's test boot. A board loads this only during one."""

from node_runtime.portable import const
from node_runtime.relay import Restart
from node_runtime.timers import Timer

if False:  # for the type checker alone; this compiles to nothing
    from node_runtime.mgmt.banks import BankStore
    from node_runtime.relay import Relay

_MIN_TEST_MS = const(10_000)
_MAX_TEST_HOURS = const(36)  # and otherwise one for each 8 ms of a slot: the host may have many boards to visit


def start(banks: "BankStore", relay: "Relay") -> None:
    """Restart unless the host reaches this board in time, since the application might have made that impossible."""

    def allow_pass() -> None:
        banks.may_pass = True

    def give_up() -> None:
        if banks.in_test_boot:
            raise Restart

    hours = min(max(1, relay.link.slot_ms // 8), _MAX_TEST_HOURS)
    Timer(relay.timers, allow_pass).start(_MIN_TEST_MS)
    Timer(relay.timers, give_up).start(3_600_000 * hours)
