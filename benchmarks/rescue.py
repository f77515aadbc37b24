"""Delivery among still-connected pairs with nodes dead, with detours and without, over five seeds."""

from itertools import product

from common import site_arguments
from joblib import Parallel, delayed

import hoplabel

SEEDS = 5


def main() -> None:
    arguments = site_arguments(__doc__).parse_args()
    for scheme in ("zones", "portal"):
        bundle = hoplabel.build(arguments.site, arguments.range, scheme=scheme)
        for dead, rescue in product((0.05, 0.2), (True, False)):
            jobs = (delayed(hoplabel.emulate)(bundle, dead=dead, seed=seed, rescue=rescue) for seed in range(SEEDS))
            runs = Parallel(n_jobs=-1)(jobs)
            delivered = sum(run.delivered for run in runs)
            print(f"{scheme}, {dead:.0%} dead, {'with' if rescue else 'without'} detours:", end=" ")
            print(f"{delivered / sum(run.reachable for run in runs):.2%} delivered,", end=" ")
            print(f"mean stretch {sum(run.stretch_mean * run.delivered for run in runs) / delivered:.2f},", end=" ")
            print(f"{sum(run.frames['search'] for run in runs) / delivered:.0f} search frames for each", flush=True)


if __name__ == "__main__":
    main()
