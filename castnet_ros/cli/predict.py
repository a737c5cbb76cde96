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

    recordings = recordings_of(args)
    if args.out.is_dir() or (args.out.exists() and any(map(args.out.samefile, find_sources(args.inputs)))):
        raise CastnetError(f"{args.out}: is a folder or one of the inputs. Name another file for --out.")
    predictor = Predictor(**settings_of(args))
    playback = Playback(predictor, args.every)
    predictions = (
        (each.name, predictor._forecast()) for each in recordings for _ in playback.due_frames(each, each.events())
    )
    rows = write_predictions(predictions, args.out)
    playback.finish()
    print(f"{args.out}: {rows:,} rows from {playback.frames:,} frames of {playback.recordings:,} recording(s)")
