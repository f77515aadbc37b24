"""The report, in a real browser."""

import json
import os
import re
import shlex
import subprocess
from pathlib import Path
from urllib.parse import unquote

import numpy as np
from harness.support import HANG_SECONDS, tool

import hoplabel
from hoplabel import Flow, LinkChange, Outage, Scenario

ANSWER = """
setTimeout(() => {
  look();
  document.body.textContent = "SEEN" + encodeURIComponent(JSON.stringify(seen)) + "END";
}, 3000);
"""


def browse(page, script):
    """Run a script that fills `seen`, at once and later in its function `look`. Return `seen`."""
    page.write_text(
        page.read_text().replace("</body>", f"<script>const seen = {{}}; {script} {ANSWER}</script></body>")
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --virtual-time-budget=6000 --dump-dom"
    if os.geteuid() == 0:
        flags += " --no-sandbox"
    command = [tool("chromium"), *flags.split(), f"--user-data-dir={page.parent / 'profile'}", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=HANG_SECONDS).stdout
    return json.loads(unquote(re.search("SEEN(%7B.*)END", dom)[1]))


USE_THE_PAGE = """
const picture = () => $("map").toDataURL();
function changes(name, action) { const before = picture(); action(); seen[name] = picture() !== before; }
changes("zoom", () => $("map").dispatchEvent(new WheelEvent("wheel", { deltaY: -200, clientX: 500, clientY: 100 })));
changes("pan", () => $("map").dispatchEvent(new PointerEvent("pointermove", { buttons: 1, movementX: 30 })));
const written = new Set();
pen.fillText = text => written.add(text);
$("fit").click();
changes("replay", () => $("replay").click());
function look() {
  seen.route = $("route").textContent;
  seen.results = $("results").textContent;
  seen.charts = document.querySelectorAll("#charts svg circle").length > 3;
  seen.legend = [...document.querySelectorAll(".legend")].map(key => key.textContent.slice(2));
  seen.nodes = $("nodes").rows.length - 1;
  seen.named = written.has(names[0]);
  seen.injected = document.querySelectorAll("img").length;
}
"""


def test_the_report_works_in_a_browser_and_names_stay_text(tmp_path):
    names = ["</script>", "<img src=x onerror=alert(1)>", "<!--<script>", "__DATA__"]
    bundle = hoplabel.build(hoplabel.Site.of(np.c_[np.arange(4) * 0.9, np.zeros(4)], names), 1)
    page = tmp_path / "report.html"
    hoplabel.emulate(
        bundle, scenario=Scenario([Flow(names[0], names[3], count=3)], [Outage(names[1], 1.5)]), report=page
    )
    assert "http" not in page.read_text().replace("http-equiv", "")
    seen = browse(page, USE_THE_PAGE)
    assert "Delivered2Lost: unreachable1" in seen.pop("results")
    assert seen == {
        "zoom": True,
        "pan": True,
        "replay": True,
        "route": " → ".join(names) + " (delivered)",
        "charts": True,
        "legend": ["worst", "mean"],
        "nodes": 4,
        "named": True,
        "injected": 0,
    }


def test_the_command_in_a_folders_report_repeats_its_run(cli):
    Path("site.csv").write_text("name,x,y\na,0,0\nb,80,0\nc,160,0\n")
    assert cli("init", "FOLDER", "site.csv", "--range", 100, "--gateway", "a").status == 0
    first = cli("emulate", "FOLDER", "--apply", "--packets", 9, "--seed", 3, "--report", "report.html", "--json").json
    command = json.loads(re.search('"command":(".*?")', Path("report.html").read_text())[1])
    assert cli(*shlex.split(command.replace("\\\n", ""))[1:], "--json").json["trace_sha256"] == first["trace_sha256"]


READ_THE_STORIES = """
const story = () => [...$("story").rows].slice(1).map(row => [...row.cells].map(cell => cell.textContent));
seen.first = story();
seen.groups = [...document.querySelectorAll("optgroup")].map(group => group.label);
seen.all = packets.map((_, n) => { $("packet").selectedIndex = n; replay(); return story().map(row => row[1]); });
function look() {}
"""


def test_the_report_opens_on_the_story_of_a_packet_that_could_have_arrived(tmp_path):
    """The only way round the dead node is longer than any detour."""
    angles = np.arange(40) * 2 * np.pi / 40
    ring = hoplabel.build([(f"n{n}", 5 * np.cos(a), 5 * np.sin(a)) for n, a in enumerate(angles)], 1, scheme="zones")
    plan = Scenario([Flow("n5", "n2", start=1), Flow("n0", "n4", start=2), Flow("n9", "n8")], [Outage("n2")])
    run = hoplabel.emulate(ring, radio="802.15.4", scenario=plan, report=tmp_path / "report.html", events=True)
    seen = browse(tmp_path / "report.html", READ_THE_STORIES)
    assert seen["groups"] == ["Lost: 1", "Delivered: 1", "Unreachable: 1"]

    times, texts, frames = zip(*seen["first"], strict=True)
    events = [event for event in run.events if event["packet"] == 2]
    misses = [event for event in events if event["event"] == "miss"]
    assert texts[:3] == ("n0 sends the packet to n4.", "n0 transmits it to n1.", "n1 receives it from n0.")
    assert f"n2 is dead, and does not answer, {len(misses)} times until {misses[-1]['time']:.3f} s." in texts
    assert "n1 searches for a detour within 8 hops, and gets no answer." in texts
    assert texts[-1] == "n1 drops it: it has found no route (no_route)."
    assert (times[0], times[-1], frames[1]) == ("2.000", f"{events[-1]['time']:.3f}", str(events[1]["frame"]))
    assert len(texts) < 20 < len(events)


def test_the_report_has_words_for_every_event_of_a_rough_run(tmp_path):
    bundle = hoplabel.build(hoplabel.generate("uniform", 40), 1, scheme="zones", leaves=["3", "4"])
    plan = Scenario(outages=[Outage("7", 1, 2)], links=[LinkChange("1", "2")])
    options = {"edge_success": 0.3, "dead": 0.15, "packets": 200, "rate": 200, "scenario": plan, "duration": 20}
    hoplabel.emulate(bundle, radio="802.15.4", report=tmp_path / "report.html", **options)
    stories = browse(tmp_path / "report.html", READ_THE_STORIES)["all"]
    assert len(stories) == 200
    assert all(stories)
    assert not any("undefined" in text or "null" in text for story in stories for text in story)
