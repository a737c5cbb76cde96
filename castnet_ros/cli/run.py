"""Run the nodes of castnet.launch.py, without ros2 launch. ROS arguments may follow --ros-args."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from castnet_ros.cli.options import add_predictor, settings_of
from castnet_ros.formats.messages.topics import OBJECTS, remappings


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--interface", choices=list(OBJECTS), help="whose messages and topics (default castnet)")
    parser.add_argument("--map", type=Path, metavar="FILE", help="a map to use in place of the map topics")
    parser.add_argument("--node", choices=["predictor", "occupancy"], help="run this node alone")
    parser.add_argument("--parent", type=int, help=argparse.SUPPRESS)
    add_predictor(parser)


@contextmanager
def _beside(node: str, words: list[str]) -> Iterator[None]:
    """Run another node in a process of its own, which ends with this one."""
    command = [sys.executable, "-m", "castnet_ros", "run", "--node", node, "--parent", str(os.getpid()), *words[1:]]
    with subprocess.Popen(command, start_new_session=True) as process:
        try:
            yield
        finally:
            process.terminate()


def run(args: argparse.Namespace) -> None:
    from castnet_ros.nodes.ros import running, spin
    from castnet_ros.settings import Settings

    settings, name = (
        Settings.load(**settings_of(args), interface=args.interface, map_file=args.map),
        args.node or "predictor",
    )
    with running(args.ros_args), ExitStack() as stack:
        from castnet_ros.nodes.occupancy import OccupancyNode
        from castnet_ros.nodes.predictor import PredictorNode
        from castnet_ros.nodes.worker import with_parameters

        settings = with_parameters(settings, name)
        kind = OccupancyNode if name == "occupancy" else PredictorNode
        node = kind(settings, remappings(settings.interface))
        stack.callback(node.destroy_node)
        if args.node is None and settings.occupancy:
            stack.enter_context(_beside("occupancy", args.words))
        spin(node, lambda: args.parent in (None, os.getppid()))
