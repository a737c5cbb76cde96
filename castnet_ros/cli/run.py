"""Run the nodes of castnet.launch.py, without ros2 launch. ROS arguments may follow --ros-args."""

from __future__ import annotations

import argparse
from pathlib import Path

from castnet_ros.cli.options import add_predictor, settings_of
from castnet_ros.formats.messages.topics import OBJECTS, remappings


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--interface", choices=list(OBJECTS), help="whose messages and topics (default castnet)")
    parser.add_argument("--map", type=Path, metavar="FILE", help="a map to use in place of the map topics")
    parser.add_argument("--no-remap", action="store_true", help=argparse.SUPPRESS)
    add_predictor(parser)


def run(args: argparse.Namespace) -> None:
    from castnet_ros.nodes.ros import running, spin
    from castnet_ros.settings import Settings

    settings = Settings.load(**settings_of(args), interface=args.interface, map_file=args.map)
    with running(args.ros_args):
        from castnet_ros.nodes.predictor import PredictorNode, with_parameters

        settings = with_parameters(settings)
        node = PredictorNode(settings, [] if args.no_remap else remappings(settings.interface))
        try:
            spin(node)
        finally:
            node.destroy_node()
