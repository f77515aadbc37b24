"""What a run's options name, read once. A run then needs no file, so another machine can make it."""

from dataclasses import dataclass, field
from typing import Any

from codec.graph.survey import Survey
from codec.support.inputs import read_application, read_key
from emulator.engines.engine import Application
from emulator.options import RunOptions
from emulator.stacks.protocols import BUILT_IN, Found, class_of, find_protocol, settings_of


@dataclass(frozen=True)
class Inputs:
    app: Application | None
    key: bytes | None = field(repr=False)
    protocol: Found | None  # None for hoplabel's firmware
    protocol_name: str
    settings: dict[str, Any]  # the protocol's
    air: Survey | None = None

    @classmethod
    def of(cls, options: RunOptions) -> "Inputs":
        found = find_protocol(options.protocol)
        protocol = class_of(found) if found else None
        return cls(
            app=options.app if options.app is None or callable(options.app) else read_application(options.app),
            key=None if options.key is None else read_key(options.key),
            protocol=found,
            protocol_name=protocol.__name__ if protocol and options.protocol not in BUILT_IN else str(options.protocol),
            settings=settings_of(protocol, options.set) if protocol else {},
        )
