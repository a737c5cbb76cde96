"""Simulate traffic with SUMO and write it as track tables with maps."""

from __future__ import annotations

import argparse
from pathlib import Path

from castnet_ros.cli.options import add_seed, add_workers, positive

_MIX = ["town", "suburb", "town", "motorway", "town", "suburb", "roundabout", "town", "suburb", "car_park"]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="gets one folder per episode")
    parser.add_argument(
        "--network",
        nargs="+",
        default=_MIX,
        metavar="KIND|FILE",
        help=f"SUMO network files, or kinds to generate: {', '.join(dict.fromkeys(_MIX))} (default: a mix)",
    )
    parser.add_argument("--episodes", type=positive(int), help="SUMO runs (default: one for each network)")
    parser.add_argument("--drives", type=positive(int), default=20, help="recordings per episode (default 20)")
    parser.add_argument("--seconds", type=positive(float), default=20.0, help="length of a drive (default 20)")
    parser.add_argument("--side", choices=["right", "left"], help="side of the road (default: both)")
    add_seed(parser)
    add_workers(parser)


def run(args: argparse.Namespace) -> None:
    from functools import partial

    from castnet_ros.training.simulation.episode import Episode, simulate_into
    from castnet_ros.training.workers import run_jobs

    left_hand = None if args.side is None else args.side == "left"
    episodes = [
        Episode(args.network[n % len(args.network)], (args.seed, n), args.drives, args.seconds, left_hand)
        for n in range(args.episodes or len(args.network))
    ]
    missing = [episode for episode in episodes if not (args.out / episode.name).exists()]
    run_jobs(partial(simulate_into, args.out), missing, "simulating", args.workers)
    print(f"{args.out}: {len(missing)} new episodes, {len(episodes) - len(missing)} were there already")
