"""`update`: moving a network of bare bundles from one to another, with its ledgers and the arrivals meanwhile."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from codec.bundle import Bundle
from codec.support.errors import CheckError, InputError
from hoplabel.controller.changes import Changes
from hoplabel.controller.records import Arrival, Records
from hoplabel.controller.update import Observers, Outcome
from hoplabel.controller.update_steps import Plan
from hoplabel.service.network import BareNetwork
from hoplabel.service.verbs import Call, Verb
from host_preprocess.provisioning.ledger import Ledger, locked


def arrivals_file(net: Path) -> Path:
    return net.with_name(f"{net.name}.arrivals.jsonl")


class UpdateRecords(Records):
    """These append arrivals to a file, since no `gateway` command can have the port, and keep the ledgers."""

    def __init__(self, arrivals: Path, ledgers: list[Ledger]) -> None:
        super().__init__()
        self.arrivals_file, self.ledgers = arrivals, ledgers
        self.arrivals = 0
        for name, entry in ledgers[-1].entries.items():
            self.boards[name].build = entry.build
        self.digest = ""  # of the new build, as it goes on the air
        self._switched: dict[str, str] = {}  # with their applications, until the ledgers have them

    def wants_arrivals(self) -> bool:
        return True

    def keep(self, arrivals: Sequence[Arrival]) -> None:
        with self.arrivals_file.open("a", encoding="utf-8") as file:
            file.writelines(arrival.json() + "\n" for arrival in arrivals)
            file.flush()
            os.fsync(file.fileno())
        self.arrivals += len(arrivals)

    def note(self, name: str, **facts: Any) -> None:
        super().note(name, **facts)
        if "app" in facts and self.digest == facts.get("build"):
            self._switched[name] = facts["app"]

    def note_revised(self, names: list[str]) -> None:
        """Record those of these boards that hold the new revision, if a ledger has them or they have answered."""
        known = self.ledgers[-1].entries
        with self.together():
            for name in names:
                board = self.boards[name]
                if not board.image and (board.last_seen or (name in known and known[name].build == self.digest)):
                    self._switched[name] = board.app or (known[name].app if name in known else "")

    @contextmanager
    def together(self) -> Iterator[None]:
        yield
        switched, self._switched = self._switched, {}
        for ledger in self.ledgers if switched else ():
            ledger.record_updates(switched, self.digest, self.ledgers[0].entries)


@contextmanager
def both_ledgers(old: Path, new: Path, bundle: Bundle) -> Iterator[list[Ledger]]:
    """Yield the ledgers in which updated nodes are recorded: the old bundle's, if there is one, and the new one's."""
    paths = [old, new] if old.exists() and old.resolve() != new.resolve() else [new]
    with ExitStack() as stack:
        for path in paths:
            stack.enter_context(locked(path))
        ledgers = [Ledger(path, bundle) for path in paths]
        ledgers[-1].inherit(ledgers[0])  # so that boards that are left count as old
        yield ledgers


class Update(Verb, frozen=True):
    """This verb never travels, since a bare bundle has no service that shares its controller."""

    plan: Plan
    records: UpdateRecords
    old_ledger: Path

    async def run(self, call: Call) -> Outcome:
        controller, plan, records = call.controller, self.plan, self.records
        assert isinstance(call.network, BareNetwork)
        given = call.network.bundle
        old = controller.messenger.current()
        if not (old or plan.force):
            raise CheckError(
                f"wrong bundle: the gateway runs build {controller.session.served[0].build_id}, and this bundle is "
                f"build {given.build_id}. Give the bundle that the boards run, or if it is lost, add --force"
            )
        is_mended = bool(plan.new.lineage) and given.digest == plan.new.digest
        is_in_place = is_mended and given.digest == controller.session.served[0].digest
        is_only_labels = is_in_place and given.revision != plan.new.revision and not plan.app and plan.contacts is None
        if is_mended and not is_in_place and given.revision != plan.new.revision:
            call.log("warning", "every board gets a whole new build, since the gateway's has another id than these two")
        plan = replace(plan, old=given if is_in_place else plan.new, behind=() if is_only_labels else plan.new.names)
        if old and (file := controller.builds.file_of.get(old.digest)):
            call.log("note", f"the gateway runs {file}, so the update starts from that")
            given = old
        for warning in Changes.between(given, plan.new).warnings():
            call.log("warning", warning)

        def on_build(bundle: Bundle) -> None:
            records.digest = bundle.digest
            if bundle.build_id != plan.new.build_id:
                call.log(
                    "note", f"boards know build id {plan.new.build_id} already, so this build gets {bundle.build_id}"
                )

        taken = [] if given.digest == plan.new.digest else [given.build_id]
        observers = Observers(
            call.progress,
            call.on_forecast("the update" if is_in_place else "a whole update"),
            lambda text: call.log("warning", text),
            on_build,
        )
        async with controller.managing:
            outcome = await controller.update(
                replace(plan, taken_ids=taken, replaced=records.ledgers[-1].replaced), observers
            )
        if is_in_place and records.digest == plan.new.digest:
            records.note_revised([name for name in plan.new.names if name not in outcome.missing])
        if old and outcome.gateway_has_switched and old.digest != records.digest:
            self._note_replaced(old)
        return outcome

    def _note_replaced(self, old: Bundle) -> None:
        with suppress(InputError):  # it only serves a warning, should the boards ever return to that build
            ledger = Ledger(self.old_ledger, old)
            if self.old_ledger.exists() and old.digest not in ledger.replaced:
                ledger.replaced.append(old.digest)
                ledger.write()
