"""Routing for wireless sensor networks, compiled ahead of time. docs/manual/python.md describes these names."""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from codec.bundle import Bundle
    from codec.support.errors import CheckError, InputError
    from emulator.scenario import Flow, LinkChange, Outage, Scenario, Sensor
    from emulator.verify.verifier import verify
    from hoplabel.api.build import build
    from hoplabel.api.emulate import emulate
    from hoplabel.api.export import export
    from hoplabel.api.inspect import inspect, route
    from hoplabel.folder.folder import load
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
    "InputError",
    "LinkChange",
    "Network",
    "Outage",
    "Scenario",
    "Sensor",
    "Site",
    "build",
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
    "hoplabel.api.emulate": ("emulate",),
    "emulator.scenario": ("Flow", "LinkChange", "Outage", "Scenario", "Sensor"),
    "emulator.verify.verifier": ("verify",),
    "hoplabel.api.build": ("build",),
    "hoplabel.api.export": ("export",),
    "hoplabel.api.inspect": ("inspect", "route"),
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
