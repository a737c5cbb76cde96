"""Run CASTNet's or CASPNet++'s ablations on some recordings, into a Markdown file. Run it again to resume."""

from __future__ import annotations

import argparse
from pathlib import Path

from castnet_ros.cli.options import add_every, add_inputs, recordings_of
from castnet_ros.cli.train import add_run_options, run_of
from castnet_ros.errors import CastnetError

_PARTS = {"castnet": ["transformer", "castnet_cn", "gate"], "caspnet": ["caspnet"]}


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
    parser.add_argument("--study", choices=list(_PARTS), default="castnet", help="whose ablations (default castnet)")
    add_every(parser)
    add_run_options(parser)


def run(args: argparse.Namespace) -> None:
    from castnet_ros.ensemble.predictor import Predictor
    from castnet_ros.evaluation.target_set import TargetSet
    from castnet_ros.formats.atomic import atomic
    from castnet_ros.training.ablation import ablate, table
    from castnet_ros.training.caspnet_ablation import ablate_caspnet

    recordings, parts = recordings_of(args), _PARTS[args.study]
    training = run_of(args, args.recipe, args.models, [], parts)
    bundle, recipe = training.start, training.recipe
    assert bundle is not None
    if not bundle.parts.keys() >= set(parts) or not all(recipe.parts[name].branches for name in parts[:-1]):
        raise CastnetError(f"{args.models}: the study needs {', '.join(parts)}, and the recipe that trained them.")
    predictor = Predictor(models=args.models, expert="castnet", modes=args.modes, device=args.device)
    if args.study == "caspnet":
        part, plan = bundle.parts["caspnet"], recipe.parts["caspnet"]
        text = ablate_caspnet(
            bundle, plan, training.scene_job(plan, part.config), recordings, predictor, args.every or 1
        )
    else:
        job, targets = training.job(), TargetSet(recordings, predictor, args.every)
        text = table(list(ablate(bundle, recipe, targets, predictor.settings, job)), args.modes)
    with atomic(args.out) as scratch:
        scratch.write_text(text, encoding="utf-8")
    print(text)
