"""A node picks the nearest of several gateways from labels alone, with no traffic."""

import hoplabel
from node_runtime import Router

bundle = hoplabel.build(hoplabel.generate("streets", 300), radio_range=1)
gateways = {name: bundle.address(bundle.id_of(name)) for name in ("0", "120", "280")}

me = bundle.id_of("200")
router = Router(bundle.labels[me])
ports = {neighbour: port for port, neighbour in enumerate(bundle.ids[bundle.neighbours(me)].tolist(), 1)}

bounds = {name: router.distance_bound(address, ports.get) for name, address in gateways.items()}
reachable = {name: bound for name, bound in bounds.items() if bound is not None}
for name, bound in reachable.items():
    print(f"gateway {name}: at most {bound / router.units_per_range:.1f} ranges away")
print("nearest:", min(reachable, key=lambda name: reachable[name]))
