"""The host of an emulated run: the same controller as for real boards, on the emulator's clock."""

import asyncio
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from random import Random
from typing import NamedTuple, TypeVar
from zoneinfo import ZoneInfo

from codec.bundle import Bundle
from codec.mgmt_auth import UpdateKey
from codec.node_config import Provision
from codec.support.errors import CheckError
from codec.support.progress import Progress
from emulator.engines.hosting import START_SECONDS
from emulator.host import Advance, Decision, Hosted, Serial
from hoplabel.controller.builds import Builds
from hoplabel.controller.concurrency import first_of, for_ever
from hoplabel.controller.controller import Controller
from hoplabel.controller.emulated import EmulatedPort, RunOverError
from hoplabel.controller.healing import Healer
from hoplabel.controller.provisioning import note_changes
from hoplabel.controller.records import Listening
from hoplabel.controller.update import Observers
from hoplabel.controller.update_steps import Plan

T = TypeVar("T")


class _Healed(NamedTuple):
    bundle: Bundle
    healed_at: str
    update_key: UpdateKey


@dataclass(frozen=True)
class EmulatedHost:
    flashed: Bundle
    provision: Provision  # that the boards start with
    plan: Plan
    timezone: str
    updates: bool  # whether it begins by bringing the plan to the boards
    stays: bool  # whether it goes on listening afterwards
    heals: bool
    progress: Progress

    @contextmanager
    def __call__(self, advance: Advance, boards: Sequence[Serial], seed: int, start_us: int) -> Iterator[Hosted]:
        with closing(EmulatedPort(advance, boards[0])) as port:
            ports, start = [port, *map(port.another, boards[1:])], START_SECONDS + start_us / 1e6
            controller = Controller(ports, Builds([self.flashed]), Listening(), now=lambda: start + port.now())
            controller.zone = lambda: ZoneInfo(self.timezone)
            note_changes(controller.records, self.flashed.names, self.provision, self.plan.provision or self.provision)
            port.run(controller.__aenter__())
            hosted, plan = Hosted(), replace(self.plan, nonces=Random(f"nonces {seed}").randbytes)
            if self.updates:
                self._update(port, controller, plan)
            target = self._as_on_air(controller)

            def log(kind: str, text: str) -> None:
                hosted.log.append(Decision(time=port.now(), text=text))

            healer = Healer(controller, _Healed(target, plan.healed_at or "", plan.key), log, plan.nonces)
            healing = port.start(healer.run() if self.heals else for_ever())

            async def listen(seconds: float) -> None:
                await first_of(asyncio.sleep(seconds), controller.fail_with_polling(), asyncio.shield(healing))

            def pass_time(microseconds: int) -> None:
                with suppress(RunOverError):
                    port.run(listen(microseconds / 1e6))

            hosted.pass_time = pass_time if self.stays else None
            yield hosted
            hosted.labels_sent, hosted.digest = controller.labels_sent, target.digest
            if self.updates:
                hosted.labels = _chosen_labels(controller, target)

    def _as_on_air(self, controller: Controller) -> Bundle:
        """Return the new bundle, under the id that the update has given it."""
        new, served = self.plan.new, controller.session.served
        variants = (new.with_build_id(each.build_id) for each in served if new.lineage and self.updates)
        return next(
            (bundle for bundle, each in zip(variants, served, strict=False) if bundle.digest == each.digest), new
        )

    def _update(self, port: EmulatedPort, controller: Controller, plan: Plan) -> None:
        """Run the update as `update` and `apply` do."""
        trouble = None
        try:
            outcome = port.run(controller.update(plan, Observers(self.progress, warn=_warn)))
            trouble = outcome.stopped or outcome.key_trouble
        except CheckError as error:
            trouble = str(error)
        if trouble:
            _warn(f"the update stopped: {trouble}")


def _chosen_labels(controller: Controller, target: Bundle) -> dict[str, bytes]:
    """Return the labels that count as up to date: the target's, or those that the latest mending has chosen."""
    labels = dict(zip(target.names, target.labels, strict=True))
    if controller.revised and controller.revised.digest == target.digest:
        labels |= zip(controller.revised.names, controller.revised.labels, strict=True)
    return labels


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
