"""Score predictions against what really happened, into metrics.json and report.html."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from castnet_ros.cli.options import add_every, add_inputs, add_predictor, recordings_of, settings_of
from castnet_ros.errors import CastnetError

if TYPE_CHECKING:
    from castnet_ros.evaluation.evaluate import Evaluation


def configure(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="gets metrics.json and report.html")
    parser.add_argument(
        "--horizon", type=float, default=6.0, metavar="SECONDS", help="how far ahead to score, 0.5 to 6 (default 6)"
    )
    parser.add_argument(
        "--contexts", type=Path, metavar="FILE", help="your own contexts or labels, as in config/contexts.yaml"
    )
    parser.add_argument(
        "--occupancy",
        action=argparse.BooleanOptionalAction,
        help="score occupancy too (default: unless --expert names another than caspnet)",
    )
    add_every(parser)
    add_predictor(parser)


def publish(evaluation: Evaluation, folder: Path) -> None:
    """Write the report, and print its verdict."""
    from castnet_ros.evaluation.report import write_report
    from castnet_ros.evaluation.report.verdict import verdict

    write_report(evaluation, folder)
    headline, sentences = verdict(evaluation.metrics)
    print(f"{headline}.", *sentences, f"Report: {folder / 'report.html'}", sep="\n")


def run(args: argparse.Namespace) -> None:
    from castnet_ros.ensemble.contexts import Contexts
    from castnet_ros.ensemble.predictor import Predictor
    from castnet_ros.evaluation.evaluate import evaluate

    if not 0.5 <= args.horizon <= 6:
        raise CastnetError(f"--horizon must be from 0.5 to 6, not {args.horizon}.")
    if args.out.is_file():
        raise CastnetError(f"{args.out}: is a file. Name a folder for --out.")
    recordings, predictor = recordings_of(args), Predictor(**settings_of(args))
    bundle = predictor._forecaster.bundle
    contexts = Contexts.read(args.contexts, bundle.contexts if bundle else None)
    occupancy = predictor.settings.expert in ("", "caspnet") if args.occupancy is None else args.occupancy
    publish(evaluate(recordings, predictor, contexts, args.every, args.horizon, occupancy=occupancy), args.out)
