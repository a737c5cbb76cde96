"""Run CASTNet's ablations on some recordings, into a Markdown file. Run it again to resume."""

from __future__ import annotations

import argparse
from pathlib import Path

from castnet_ros.cli.options import add_every, add_inputs, recordings_of
from castnet_ros.cli.train import add_run_options, run_of
from castnet_ros.errors import CastnetError

_PARTS = ["transformer", "castnet_cn", "gate"]


def configure(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the tables, as Markdown")
    parser.add_argument(
        "--models", default="research", metavar="open|research|DIR", help="the bundle to study (default research)"
    )
    parser.add_argument(
        "--recipe", default="research", metavar="NAME|FILE", help="the recipe that made it (default research)"
    )
    parser.add_argument("--modes", type=int, default=5, metavar="K", help="the K of minADE (default 5)")
    add_every(parser)
    add_run_options(parser)


def run(args: argparse.Namespace) -> None:
    from castnet_ros.ensemble.predictor import Predictor
    from castnet_ros.evaluation.bench import Bench
    from castnet_ros.formats.atomic import atomic
    from castnet_ros.training.ablation import ablate, table

    recordings = recordings_of(args)
    training = run_of(args, args.recipe, args.models, [], _PARTS)
    bundle, recipe = training.start, training.recipe
    assert bundle is not None
    if not bundle.parts.keys() >= set(_PARTS) or not all(recipe.parts[name].branches for name in _PARTS[:2]):
        raise CastnetError(
            f"{args.models}: the study needs {', '.join(_PARTS)}, and a recipe that trains their branches."
        )
    predictor = Predictor(models=args.models, expert="castnet", modes=args.modes, device=args.device)
    job, bench = training.job(), Bench(recordings, predictor, args.every)
    text = table(list(ablate(bundle, recipe, bench, predictor.settings, job)), args.modes)
    with atomic(args.out) as scratch:
        scratch.write_text(text, encoding="utf-8")
    print(text)
