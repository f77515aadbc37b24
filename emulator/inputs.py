"""What a run's options name, read once. A run then needs no file, so another machine can make it."""

from dataclasses import dataclass, field
from typing import Any

from codec.graph.survey import Survey
from codec.support.inputs import read_application, read_key
from emulator.engines.engine import Application
from emulator.options import RunOptions
from emulator.stacks.protocol import Protocol
from emulator.stacks.protocols import find_protocol, settings_of


@dataclass(frozen=True)
class Inputs:
    app: Application | None
    key: bytes | None = field(repr=False)
    protocol: type[Protocol] | None  # None for hoplabel's firmware
    protocol_name: str
    settings: dict[str, Any]  # the protocol's
    air: Survey | None = None

    @classmethod
    def of(cls, options: RunOptions) -> "Inputs":
        name, protocol = find_protocol(options.protocol)
        return cls(
            app=options.app if options.app is None or callable(options.app) else read_application(options.app),
            key=None if options.key is None else read_key(options.key),
            protocol=protocol,
            protocol_name=name,
            settings=settings_of(protocol, options.set) if protocol else {},
        )
