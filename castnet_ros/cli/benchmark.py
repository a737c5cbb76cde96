"""Time each stage on made-up traffic. Run it on an idle machine."""

from __future__ import annotations

import argparse
import resource

from castnet_ros.cli.options import add_predictor, positive, settings_of


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--objects", type=positive(int), nargs="+", default=[100], metavar="N", help="one column for each (default 100)"
    )
    parser.add_argument("--frames", type=positive(int), default=50, help="frames to time (default 50)")
    add_predictor(parser)


def run(args: argparse.Namespace) -> None:
    import numpy as np

    from castnet_ros.ensemble.occupancy import Occupier
    from castnet_ros.ensemble.predictor import Predictor
    from castnet_ros.evaluation.benchmark import benchmark

    predictor = Predictor(**settings_of(args))
    occupier = Occupier(predictor.settings)
    columns = [benchmark(predictor, occupier, count, args.frames) for count in args.objects]
    print(f"{'ms: median (95th percentile)':42}", *(f"{f'{count} objects':>15}" for count in args.objects))
    for stage in columns[0]:
        print(
            f"{stage:42}", *("{:7.1f} ({:5.1f})".format(*np.percentile(column[stage], [50, 95])) for column in columns)
        )
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
