"""The host of an emulated run: the same controller as for real boards, on the emulator's clock."""

import asyncio
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from random import Random
from typing import TypeVar

from codec.bundle import Bundle
from codec.support.errors import CheckError
from codec.support.progress import Progress
from emulator.host import Advance, Hosted, Serial
from hoplabel.controller.builds import Builds
from hoplabel.controller.concurrency import first_of
from hoplabel.controller.controller import Controller
from hoplabel.controller.emulated import EmulatedPort, RunOverError
from hoplabel.controller.records import Listening
from hoplabel.controller.update import Observers
from hoplabel.controller.update_steps import Plan

T = TypeVar("T")


@dataclass(frozen=True)
class EmulatedHost:
    flashed: Bundle
    plan: Plan | None  # of the update to run
    stays: bool  # whether it goes on listening afterwards
    progress: Progress

    @contextmanager
    def __call__(self, advance: Advance, board: Serial, seed: int) -> Iterator[Hosted]:
        with closing(EmulatedPort(advance, board)) as port:
            controller = Controller(port, Builds([self.flashed]), Listening(), now=port.now)
            port.run(controller.__aenter__())
            hosted = Hosted()
            if self.plan:
                hosted.labels_sent = self._update(
                    port, controller, replace(self.plan, nonces=Random(f"nonces {seed}").randbytes)
                )

            def pass_time(microseconds: int) -> None:
                with suppress(RunOverError):
                    port.run(first_of(asyncio.sleep(microseconds / 1e6), controller.fail_with_polling()))

            hosted.pass_time = pass_time if self.stays else None
            yield hosted

    def _update(self, port: EmulatedPort, controller: Controller, plan: Plan) -> int:
        """Run the update as `update` and `apply` do. Return how many labels it has sent."""
        trouble = None
        try:
            trouble = port.run(controller.update(plan, Observers(self.progress, warn=_warn))).stopped
        except CheckError as error:
            trouble = str(error)
        if trouble:
            _warn(f"the update stopped: {trouble}")
        return controller.labels_sent


def outside_any_loop(play: Callable[[], T]) -> T:
    """Call `play`, which starts an event loop. A notebook's thread has one already, so there it gets its own thread."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        pool = ThreadPoolExecutor(1)
        future = pool.submit(play)
        pool.shutdown(wait=False)
        return future.result()
    return play()


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=1)
