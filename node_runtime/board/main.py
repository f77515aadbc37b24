"""The board's main loop: the shell round the core, with the radio, the clock and the files."""

from node_runtime.board.loop import now, step
from node_runtime.board.radio import SupervisedRadio
from node_runtime.board.storage import DamageError
from node_runtime.board.supervisor import Supervisor
from node_runtime.drivers.chip import pace_collections, watchdog
from node_runtime.portable import Heap, const, load, load_briefly

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable

_CONSOLE_MS = const(4)  # between a gateway's looks at its serial port


def run(home: str, firmware: str = "", check_deadline: "Callable[[], None] | None" = None) -> bool:
    """Forward, as the files in `home` say. Return True if the loader should start another firmware.

    The loader calls this, and no update changes the loader. `firmware` is the id of this one, if it came over the air.
    In its test boot, the watchdog must not be fed without a call of `check_deadline`, and any error goes to the loader.
    """
    Heap.is_small, watchdog.check_deadline = True, check_deadline
    watchdog.discard_input()
    supervisor = Supervisor(home, firmware)
    try:
        while not supervisor.has_new_firmware():
            try:
                _run_once(supervisor)
            except DamageError as damage:
                if watchdog.check_deadline:
                    raise
                print("hoplabel:", damage)
                return False
            except BaseException as error:
                supervisor.restart_after(error)
    except KeyboardInterrupt:  # mpremote takes the board this way
        if not watchdog.is_firing():
            supervisor.yield_to_the_repl()
        raise
    return True


def _run_once(supervisor: Supervisor) -> None:
    """Start the firmware, and run it until an error ends it."""
    start = load_briefly("board.start").Start(supervisor)
    radio = SupervisedRadio(start.config, supervisor.on_radio_fault)
    try:
        node = supervisor.take(start.make_firmware(radio.profile, now()))
        del start
        console = supervisor.console
        print("hoplabel: forwarding as node", node.id)
        while True:
            try:
                pace_collections()
                supervisor.on_loop()
                if console is not None:
                    console.serve()
                wait_ms, max_ms = step(node, radio), _CONSOLE_MS if console else watchdog.max_sleep_ms
                if node.link.asleep:
                    load("board.sleep").light_sleep(node, radio)
                else:
                    radio.wait(max_ms if wait_ms is None or wait_ms > max_ms else wait_ms)
            except BaseException as error:  # nothing may take a relay off the air, not even sys.exit()
                if not supervisor.goes_on_after(error):
                    raise
    finally:
        radio.close()
