"""Delivery among still-connected pairs with 5% of the nodes dead, with rescue and without, over five seeds."""

from common import site_arguments

import hoplabel


def main() -> None:
    arguments = site_arguments(__doc__).parse_args()
    bundle = hoplabel.build(arguments.site, arguments.range)
    for rescue in (True, False):
        runs = [hoplabel.emulate(bundle, dead=0.05, seed=seed, rescue=rescue) for seed in range(5)]
        share = sum(run.delivered for run in runs) / sum(run.reachable for run in runs)
        print(f"{'with' if rescue else 'without'} rescue: {share:.1%}")


if __name__ == "__main__":
    main()
