"""Routing for wireless sensor networks, compiled ahead of time. docs/manual/python.md describes these names."""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from codec.bundle import Bundle
    from codec.support.errors import CheckError, InputError
    from emulator.record.results import Results
    from emulator.record.spread import Spread
    from emulator.scenario import Flow, LinkChange, Outage, Scenario, Sensor
    from emulator.stacks.mac_frames import Frame, Packet
    from emulator.stacks.protocol import Protocol
    from hoplabel.api.build import build
    from hoplabel.comparison.compare import compare
    from hoplabel.folder.folder import load
    from hoplabel.public.bundles import export, inspect, route, verify
    from hoplabel.public.emulate import emulate
    from hoplabel.service.connection import connect
    from host_preprocess.graph.forest import Forest
    from host_preprocess.graph.network import Network
    from host_preprocess.sites import read_site
    from host_preprocess.sites.layouts import generate
    from host_preprocess.sites.site import Site

__all__ = [
    "Bundle",
    "CheckError",
    "Flow",
    "Forest",
    "Frame",
    "InputError",
    "LinkChange",
    "Network",
    "Outage",
    "Packet",
    "Protocol",
    "Results",
    "Scenario",
    "Sensor",
    "Site",
    "Spread",
    "build",
    "compare",
    "connect",
    "emulate",
    "export",
    "generate",
    "inspect",
    "load",
    "read_site",
    "route",
    "verify",
]

# Each name is imported on first use: numba and scipy take seconds that `hoplabel --help` should not.
_HOMES = {
    "codec.bundle": ("Bundle",),
    "hoplabel.folder.folder": ("load",),
    "hoplabel.service.connection": ("connect",),
    "codec.support.errors": ("CheckError", "InputError"),
    "hoplabel.public.emulate": ("emulate",),
    "emulator.scenario": ("Flow", "LinkChange", "Outage", "Scenario", "Sensor"),
    "emulator.stacks.protocol": ("Protocol",),
    "emulator.stacks.mac_frames": ("Frame", "Packet"),
    "emulator.record.results": ("Results",),
    "emulator.record.spread": ("Spread",),
    "hoplabel.api.build": ("build",),
    "hoplabel.comparison.compare": ("compare",),
    "hoplabel.public.bundles": ("export", "inspect", "route", "verify"),
    "host_preprocess.graph.forest": ("Forest",),
    "host_preprocess.sites.layouts": ("generate",),
    "host_preprocess.graph.network": ("Network",),
    "host_preprocess.sites": ("read_site", "Site"),
}


def _shadowed(error: ImportError) -> ImportError | None:
    """Return a clearer error if a file beside the user's script hides one of our plainly named packages."""
    package = (error.name or "").partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None)
    ours = os.path.join(os.path.dirname(os.path.dirname(__file__)), package, "__init__.py")
    if package in ("codec", "emulator", "host_preprocess", "node_runtime") and file not in (None, ours):
        return ImportError(f"{file} hides hoplabel's own package {package!r}: give it another name", name=package)
    return None


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                try:
                    return getattr(import_module(module), name)
                except ImportError as error:
                    if clearer := _shadowed(error):
                        raise clearer from None
                    raise
        raise AttributeError(f"module 'hoplabel' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
