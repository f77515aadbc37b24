"""An experiment, from a sweep to a figure: how three protocols fare as more and more nodes die.

The traffic starts as the nodes die, so RPL loses packets while it repairs its routes.
This program needs pandas. It prints a table, and draws experiment.png.
"""

from itertools import product

import pandas as pd
from greedy import Greedy
from matplotlib.figure import Figure

import hoplabel

PROTOCOLS = {"hoplabel": "hoplabel", "rpl": "rpl", "greedy": Greedy}
DEAD_PERCENT = (0, 10, 20)

bundle = hoplabel.build(hoplabel.generate("holes", 100, seed=1), radio_range=1, scheme="zones", cost="hops")

# One table holds every packet of every seed of every run.
tables = []
for name, dead in product(PROTOCOLS, DEAD_PERCENT):
    spread = hoplabel.emulate(
        bundle,
        protocol=PROTOCOLS[name],
        dead=dead / 100,
        radio="802.15.4",
        edge_success=0.8,
        packets=200,
        rate=0.2,
        seeds=3,
    )
    tables.append(pd.DataFrame(spread.packets).assign(protocol=name, dead=dead))
packets = pd.concat(tables)

# No protocol can deliver a packet whose ends the deaths have cut apart.
packets = packets[packets.reachable].assign(delivered=lambda table: 100 * (table.outcome == "delivered"))
summary = packets.groupby(["protocol", "dead"]).agg(delivered=("delivered", "mean"), median_ms=("latency_ms", "median"))
print(summary.round(1).reset_index().to_string(index=False))

figure = Figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.subplots(1, 2)
shared = {"marker": "o", "xticks": DEAD_PERCENT, "xlabel": "dead nodes, %", "grid": True}
summary.delivered.unstack("protocol").plot(ax=left, ylabel="delivered, % of reachable", **shared)
summary.median_ms.unstack("protocol").plot(ax=right, ylabel="median latency, ms", ylim=0, legend=False, **shared)
figure.savefig("experiment.png")
