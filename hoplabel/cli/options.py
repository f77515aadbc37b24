"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

SITE_HELP = "Positions: CSV, XLSX, JSON, KML, GPX, a shapefile, a Cooja simulation and more."
EXAMPLE_SITE, EXAMPLE_RANGE = Path(__file__).parent.parent / "example_town.csv", 100.0

_SITE_PANEL = "Reading the site"
_PORT_HELP = "The gateway's serial port, or a URL such as socket://127.0.0.1:7000."
_BOARD_HELP = (
    "With a LoRa radio and its pins: heltec-v3, t-beam, t-beam-sx1262, t3, t3-s3 or pico-sx1262. "
    "Without: esp32, pico, pico-w or pico2-w."
)

Net = Annotated[
    Path, Argument(metavar="NET", help="A network folder, or a bundle from `hoplabel build`.", show_default=False)
]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Seed = Annotated[int, Option(help="Decides everything that is random.")]
Range = Annotated[
    float | None,
    Option("--range", help="The radio's range, in the unit of the coordinates; metres for latitude and longitude."),
]
Epsilon = Annotated[float, Option(help="Routes are at most 1 + epsilon times the shortest.")]
Scheme = Annotated[
    str | None,
    Option(
        help="portal, zones, interval, paper, additive, low-diameter or tree.",
        show_default="portal; zones with --cost etx, leaves or no SITE",
    ),
]
Cost = Annotated[
    str | None,
    Option(
        help="What a route's length counts: distance, hops or etx.", show_default="distance; with no SITE, etx or hops"
    ),
]
Prune = Annotated[bool, Option(help="--no-prune keeps the construction as proved, and visits no pairs.")]
X = Annotated[str | None, Option("--x", help="The column of x or the longitude.", rich_help_panel=_SITE_PANEL)]
Y = Annotated[str | None, Option("--y", help="The column of y or the latitude.", rich_help_panel=_SITE_PANEL)]
Id = Annotated[str | None, Option("--id", help="The column of the nodes' names.", rich_help_panel=_SITE_PANEL)]
Crs = Annotated[str | None, Option(help="planar, or a system such as EPSG:4326.", rich_help_panel=_SITE_PANEL)]
Layer = Annotated[
    str | None,
    Option(
        "--layer",
        "--sheet",
        help="A sheet or layer.",
        show_default="the first with positions",
        rich_help_panel=_SITE_PANEL,
    ),
]
App = Annotated[Path | None, Option(help="An application for every node: a Python file with setup(node).")]
Contacts = Annotated[list[str] | None, Option("--contact", help="A node whose address every node gets. Repeatable.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="A setting of a pin, a radio or a protocol, as in sf=9. Repeatable."),
]
Key = Annotated[Path | None, Option(help="A file with the network key, which authenticates every frame.")]
UpdateKey = Annotated[
    Path | None, Option(help="A file with the owner's key. Without it, boards refuse every update over the air.")
]
Ledger = Annotated[Path | None, Option(help="The record of boards.", show_default="NET.hop.ledger.json")]
Encrypt = Annotated[bool, Option("--encrypt", help="Encrypt from end to end, and refuse replays. It needs --key.")]
Port = Annotated[str, Option(help=_PORT_HELP, show_default=False)]
FolderPort = Annotated[
    list[str] | None,
    Option(
        help=f"{_PORT_HELP} Repeat it for several gateways.", show_default="a folder's running service, or its port"
    ),
]
Board = Annotated[str | None, Option(help=_BOARD_HELP)]
Heal = Annotated[bool, Option(help="For a folder: look for nodes and links that are gone, and mend the labels.")]
Force = Annotated[bool, Option("--force", help="Commit without proving that the new build reaches the boards.")]


def split_commas(values: list[str]) -> list[str]:
    return [part.strip() for value in values for part in value.split(",") if part.strip()]
