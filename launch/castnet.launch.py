"""The nodes, for a vehicle. An argument that is left empty has its default from config/castnet.yaml."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, GroupAction, OpaqueFunction, Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from castnet_ros.resources import resource
from castnet_ros.settings import Settings

SETTINGS = {
    "interface": "castnet or autoware: whose messages and topics",
    "models": "open, research or a bundle's folder",
    "profile": "physics, realtime or full",
    "expert": "one expert alone",
    "occupancy": "start the occupancy node too",
    "decision": "start the decision node too",
    "left_hand_traffic": "traffic keeps to the left",
    "modes": "paths for each object",
    "device": "auto, cpu, cuda or cuda:N",
    "map_file": "a map to use in place of the map topics",
}
TOPICS = {
    "objects_topic": "~/input/objects",
    "predictions_topic": "~/output/objects",
    "vector_map_topic": "~/input/vector_map",
    "traffic_signals_topic": "~/input/traffic_signals",
    "odometry_topic": "~/input/odometry",
    "lidar_topic": "~/input/lidar",
    "radar_topic": "~/input/radar",
    "image_topic": "~/input/image",
    "compressed_image_topic": "~/input/compressed_image",
}
OTHERS = {
    "params_file": ("", "a file like config/castnet.yaml"),
    "namespace": ("", "for the node and the castnet/ topics"),
    "use_sim_time": ("false", "follow /clock"),
    "log_level": ("info", "debug, info, warn or error"),
    "use_respawn": ("true", "start a node again if it ends"),
    "rviz": ("false", "open RViz"),
}


def _nodes(context: LaunchContext) -> list[GroupAction]:
    given = context.launch_configurations
    is_set = {name: given[name].lower() in ("true", "1") for name in ("use_sim_time", "use_respawn", "rviz")}
    changes: dict[str, Any] = {name: given[name] for name in SETTINGS if given[name]}
    if changes.get("modes", "").isdigit():
        changes["modes"] = int(changes["modes"])
    for name in changes.keys() & {"occupancy", "decision", "left_hand_traffic"}:
        changes[name] = {"true": True, "1": True, "false": False, "0": False}.get(changes[name].lower(), changes[name])
    settings = Settings.load(given["params_file"], **changes)
    topics = {own: given[name] for name, own in TOPICS.items() if given[name]}
    if settings.interface == "castnet" and given["predictions_topic"]:
        topics["~/input/predictions"] = given["predictions_topic"]
    parameters = {name: ParameterValue(value, value_type=type(value)) for name, value in changes.items()}
    clock = {"use_sim_time": is_set["use_sim_time"]}
    nodes = [
        Node(
            package="castnet_ros",
            executable="castnet",
            exec_name=name,
            arguments=["run", "--node", name, *["--params-file", given["params_file"]] * bool(given["params_file"])],
            name=name,
            namespace=given["namespace"],
            parameters=[parameters | clock],
            remappings=list(topics.items()),
            ros_arguments=["--log-level", given["log_level"]],
            respawn=is_set["use_respawn"],
            respawn_delay=1.0,
            on_exit=Shutdown() if name == "predictor" and not is_set["use_respawn"] else None,
            output="screen",
        )
        for name in ["predictor", *["occupancy"] * settings.occupancy, *["decision"] * settings.decision]
    ]
    if is_set["rviz"]:
        layout = ["-d", str(resource("config", "castnet.rviz"))]
        nodes.append(
            Node(
                package="rviz2", executable="rviz2", namespace=given["namespace"], arguments=layout, parameters=[clock]
            )
        )
    # Autoware gives its vehicle's measures to every node, and ours refuse a parameter that they do not know.
    known = {*asdict(settings), "use_sim_time"}
    shared = [each for each in given.get("global_params", []) if isinstance(each, tuple) and each[0] in known]
    return [
        GroupAction([OpaqueFunction(function=lambda c: c.launch_configurations.update(global_params=shared)), *nodes])
    ]


def generate_launch_description() -> LaunchDescription:
    """Declare the arguments, and start the nodes."""
    arguments = {name: ("", text) for name, text in SETTINGS.items()}
    arguments |= {name: ("", f"the topic for {own}") for name, own in TOPICS.items()} | OTHERS
    declared = [
        DeclareLaunchArgument(name, default_value=value, description=text) for name, (value, text) in arguments.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=_nodes)])
