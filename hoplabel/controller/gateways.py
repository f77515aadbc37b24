"""The sessions with all gateways, on one clock.

Each gateway passes on what arrives, and carries commands. One of them *leads*: its build counts as the network's, and
updates, floods and healing start from it. The lead passes to another only when that gateway is lost.
"""

import asyncio
from collections.abc import Callable, Sequence
from typing import NoReturn

from codec.support.errors import CheckError
from hoplabel.controller.clock import Clock
from hoplabel.controller.concurrency import task_group
from hoplabel.controller.serial import Port
from hoplabel.controller.session import Owner, Served, Session


class Gateways(Clock):
    def __init__(self, ports: Sequence[Port], owner: Owner) -> None:
        super().__init__()
        self.all = [Session(port, owner, self) for port in ports]
        self.lead = self.all[0]
        self.is_updating = False
        self._are_lost = asyncio.Event()

    @property
    def served(self) -> list[Served]:
        return self.lead.served

    @property
    def release(self) -> str:
        return self.lead.release

    @property
    def is_emulated(self) -> bool:
        return self.lead.is_emulated

    @property
    def is_online(self) -> bool:
        return any(each.is_online for each in self.all)

    @property
    def working(self) -> list[Session]:
        """The lead, and the others that answer and are of this network."""
        return [self.lead, *(each for each in self.all if each is not self.lead and each.is_online and each.name)]

    def named(self, name: str) -> Session:
        return next((each for each in self.working if each.name == name), self.lead)

    def choose_lead(self, rank: Callable[[Session], int]) -> bool:
        """Give the lead to another gateway if this one is lost, or if that ranks higher. Return True if it passes."""
        former, fit = self.lead, [each for each in [self.lead, *self.all] if each.served and not each.is_lost]
        self.lead = max(fit, key=rank, default=former)
        if all(each.is_lost for each in self.all):
            self._are_lost.set()
        else:
            self._are_lost.clear()
        for each in self.all:
            if each.is_lost and each is not self.lead:
                each.give_up()
        return self.lead is not former

    async def identified(self) -> None:
        """Wait until the lead's builds are known, and each other gateway has had its chance to answer."""
        await self.until(lambda: self.lead.is_identified and all(each.served or each.has_missed for each in self.all))

    async def fail_when_lost(self) -> NoReturn:
        await self._are_lost.wait()
        raise CheckError("; ".join(each.port.explain_silence() for each in self.all))

    async def fail_when_the_lead_passes(self) -> NoReturn:
        lead = self.lead
        await self.until(lambda: self.lead is not lead)
        raise CheckError(f"{lead.port.explain_silence()}. Run the command again, and another gateway will serve")

    async def refresh(self) -> None:
        for each in self.working:
            await each.refresh()

    async def fetch_from_both_builds(self) -> None:
        for each in self.working:
            await each.fetch_from_both_builds()

    async def run(self) -> None:
        async with task_group() as tasks:
            polling = [tasks.create_task(each.run()) for each in self.all]
            await asyncio.wait(polling, return_when=asyncio.FIRST_COMPLETED)  # which is when they are closed
            for each, task in zip(self.all, polling, strict=True):
                if not each.is_online:
                    task.cancel()

    def close(self) -> None:
        for each in self.all:
            each.close()
