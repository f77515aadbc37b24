"""Cooja simulations (`.csc`), in the old syntax and the new."""

import re
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from codec.support.errors import InputError
from host_preprocess.sites.heard import Heard, LinkList
from host_preprocess.sites.numbers import number
from host_preprocess.sites.projection import PLANAR
from host_preprocess.sites.site import Hints, Records
from host_preprocess.sites.tables.pdr_cells import as_pdr

_MAX_DEPTH = 64


class _ShallowTreeBuilder(TreeBuilder):
    depth = 0

    def start(self, tag: str, attributes: dict[str, str], /) -> Element:
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise InputError(f"the XML is nested more than {_MAX_DEPTH} deep")
        return super().start(tag, attributes)

    def end(self, tag: str, /) -> Element:
        self.depth -= 1
        return super().end(tag)


def recognises(text: str) -> bool:
    return bool(re.match(r"\s*<[?!\w]", text))


def _simulation(text: str) -> Element:
    parser = DefusedXMLParser(target=_ShallowTreeBuilder(), forbid_dtd=True)
    try:
        parser.feed(text.lstrip())
        simulation = parser.close().find("simulation")
    except DefusedXmlException:
        raise InputError("XML with a DTD or entities is refused; Cooja writes neither") from None
    except ParseError as error:
        raise InputError(f"not valid XML ({error})") from None
    if simulation is None:
        raise InputError("this XML is not a Cooja simulation; save other positions as CSV or GeoJSON")
    return simulation


def read(text: str, hints: Hints) -> Records:
    simulation = _simulation(text)
    # Plugins also have <mote> elements, which are not nodes; they stand outside <simulation>.
    motes = simulation.findall("mote") + simulation.findall("motetype/mote")
    points = np.empty((len(motes), 2))
    for place, mote in enumerate(motes):
        try:
            points[place] = _coordinate(mote, "x"), _coordinate(mote, "y")
        except InputError as error:
            raise InputError(f"mote {place + 1}: {error}") from None
    names = [mote.findtext("interface_config/id", "").strip() for mote in motes]
    stated = simulation.findtext("radiomedium/transmitting_range", "").strip()
    notes = ["positions from a Cooja simulation; heights are ignored"]
    if stated:
        notes.append(f"the file's range is {stated}")
    places, radio_range = range(1, len(motes) + 1), number(stated) if stated else None
    return Records("mote", places, points, {"id": names}, PLANAR, notes, radio_range, _edges(simulation))


def read_links(text: str) -> LinkList:
    if links := _edges(_simulation(text)):
        return links
    raise InputError("this Cooja simulation lists no edges of a DirectedGraphMedium")


def _edges(simulation: Element) -> LinkList | None:
    found = LinkList(measured=True, notes=["links from the edges of its DirectedGraphMedium"])
    found.nodes = [mote_id.strip() for each in simulation.iterfind(".//interface_config/id") if (mote_id := each.text)]
    for count, edge in enumerate(simulation.iterfind("radiomedium/edge"), 1):
        place, sender, receiver = f"edge {count}", edge.findtext("source", ""), edge.findtext("dest/radio", "")
        found.add(Heard(place, sender.strip(), receiver.strip(), as_pdr(edge.findtext(".//ratio", "1"), place)))
    return found if found.rows else None


def _coordinate(mote: Element, axis: str) -> float:
    position = mote.find("interface_config/pos")
    return number(mote.findtext(f"interface_config/{axis}", "") if position is None else position.get(axis, ""))
