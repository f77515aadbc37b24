"""What runs on a board. MicroPython built-ins only, and every integer below 2^30."""

from node_runtime.bits import LabelError
from node_runtime.router import ARRIVED, NO_ROUTE, Router

__all__ = ("ARRIVED", "NO_ROUTE", "LabelError", "Router")
