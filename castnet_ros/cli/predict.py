"""Predict every road user of some recordings, into a Parquet file."""

from __future__ import annotations

import argparse
from pathlib import Path

from castnet_ros.cli.options import add_every, add_inputs, add_predictor, recordings_of, settings_of
from castnet_ros.errors import CastnetError


def configure(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the predictions, as Parquet")
    add_every(parser)
    add_predictor(parser)


def run(args: argparse.Namespace) -> None:
    from castnet_ros.ensemble.predictor import Predictor
    from castnet_ros.evaluation.playback import Playback
    from castnet_ros.formats.prediction_file import write_predictions
    from castnet_ros.formats.recordings import find_sources
    from castnet_ros.settings import Settings

    recordings = recordings_of(args)
    if args.out.is_dir() or (args.out.exists() and any(map(args.out.samefile, find_sources(args.inputs)))):
        raise CastnetError(f"{args.out}: is a folder or one of the inputs. Name another file for --out.")
    threads = Settings.load(**settings_of(args)).threads  # offline, they share out frames and not objects
    playback = Playback(Predictor(**settings_of(args), threads=min(threads, 1)), args.every)
    rows = write_predictions(playback.predictions(recordings, max(threads, 1)), args.out)
    playback.finish()
    print(f"{args.out}: {rows:,} rows from {playback.frames:,} frames of {playback.recordings:,} recording(s)")
