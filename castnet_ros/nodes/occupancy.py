"""The occupancy node. It follows the predictor's output, and works only while something subscribes to its own."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.qos import qos_profile_sensor_data

from castnet_ros.ensemble.occupancy import Occupier, draw_paths
from castnet_ros.errors import CastnetError
from castnet_ros.features.grids import ENVIRONMENT, SIGNED
from castnet_ros.features.map_index import NO_MAP, index_of
from castnet_ros.features.signals import anchor_of
from castnet_ros.features.sweeps import Sweeps
from castnet_ros.formats.maps import read_map
from castnet_ros.formats.messages import ours, topics
from castnet_ros.formats.messages.inbox import Inbox, Received
from castnet_ros.formats.messages.occupancy import encode_forecast, encode_layer
from castnet_ros.formats.messages.road_maps import decode_map
from castnet_ros.formats.messages.topics import Message
from castnet_ros.nodes.ros import need_type, reliable
from castnet_ros.nodes.worker import WorkerNode
from castnet_ros.scene.geometry import Array
from castnet_ros.scene.grid import Grid
from castnet_ros.scene.history import History
from castnet_ros.scene.scene import STEP_S, Scene
from castnet_ros.settings import Settings

_GRIDS = ("objects", *(name for number, name in enumerate(ENVIRONMENT) if number not in SIGNED and "ago" not in name))


def _input_grid(name: str, scene: Scene, grid: Grid, raster: Array) -> Array:
    """One of `_GRIDS` from 0 to 1. The objects' boxes fade with age over the last second."""
    if name != "objects":
        return raster[..., ENVIRONMENT.index(name)] / 255
    past = np.where(scene.valid[:, :-12:-5, None], scene.past_xy[:, :-12:-5], np.nan)[:, None]
    drawn = draw_paths(scene, past, np.ones((len(scene), 1)), np.zeros((*past.shape[:3], 3)), grid).max(axis=0)
    return (drawn * np.array([1, 0.5, 0.25])[:, None, None]).max(axis=0)


class OccupancyNode(WorkerNode):
    """Publishes which space will be taken, as one space-time message and as grids for RViz and Nav2."""

    niceness = 5  # so that it never takes the predictor's time

    def __init__(self, settings: Settings, remappings: list[tuple[str, str]]) -> None:
        self._occupier, self._inbox, self._history = Occupier(settings), Inbox(), History()
        self._index = index_of(read_map(settings.map_file)) if settings.map_file else NO_MAP
        super().__init__("occupancy", settings, remappings, (topics.OUR_PREDICTIONS, "~/input/predictions"))
        self._made_s, self._clouds = (
            -math.inf,
            dict.fromkeys(["lidar_used", "lidar_skipped", "radar_used", "radar_skipped"], 0),
        )

        def layer(name: str) -> Any:  # kept for late subscribers, as Nav2 asks of a map
            return self.create_publisher(need_type(topics.GRID), self.topic(name), reliable(topics.OUR_MAP, 1))

        self._forecast = self.create_publisher(need_type(topics.OCCUPANCY), self.topic("~/output/occupancy"), 1)
        self._layers = [(slice(None), layer("~/output/occupancy/union"))]
        for step in sorted({round(time_s / STEP_S) for time_s in settings.occupancy_horizons_s}):
            self._layers.append(
                (slice(step - 1, step), layer(f"~/output/occupancy/at_{round(1000 * step * STEP_S)}ms"))
            )
        self._inputs = {name: layer(f"~/debug/grids/{name}") for name in _GRIDS}
        sensors = {topics.ODOMETRY: "~/input/odometry", topics.LIDAR: "~/input/lidar", topics.RADAR: "~/input/radar"}
        transforms = [(topics.STATIC_TF, "/tf_static", reliable(topics.STATIC_TF, 100)), (topics.TF, "/tf", 100)]
        self.start([*transforms, *((kind, name, qos_profile_sensor_data) for kind, name in sensors.items())])
        self.get_logger().info(
            f"ready: {self.health.topic} -> {self._forecast.topic_name}, from {self._occupier.source}"
        )

    def _watched(self) -> bool:
        outputs = [self._forecast, *(output for _, output in self._layers), *self._inputs.values()]
        return any(output.get_subscription_count() for output in outputs)

    def handle_message(self, came_at: float, message: Message) -> None:
        if message.kind in topics.MAPS:
            self._index = index_of(decode_map(message.kind, message.data))
            self.health.note_map(self._index.road_map)
        elif message.kind == topics.OUR_PREDICTIONS:
            self._follow(came_at, *self._inbox.predictions(message))
        elif message.kind not in topics.SENSORS:
            self._inbox.add_transform(message)
        elif self._watched():
            self._take_cloud(message)

    def _take_cloud(self, message: Message) -> None:
        sensor = topics.SENSORS[message.kind]
        try:
            if cloud := self._inbox.cloud(message):
                self._occupier.sweeps.add(cloud)
                self._clouds[f"{sensor}_used"] += 1
        except CastnetError as error:
            self._clouds[f"{sensor}_skipped"] += 1
            self.health.report(DiagnosticStatus.WARN, str(error))

    def _follow(self, came_at: float, received: Received, paths: Array) -> None:
        time_s = received.frame.time_s
        if time_s < self._made_s:
            self._occupier.sweeps, self._made_s = Sweeps(), -math.inf
        self._history.update(received.frame)
        if time_s - self._made_s < 0.9 * self.settings.occupancy_period_s or self.is_behind or not self._watched():
            return
        scene, header, self._made_s = self._history.scene(), received.header, time_s
        grid, raster = self._occupier.inputs(scene, self._index)
        occupancy = self._occupier.sources(ours.prediction_of(scene, paths[scene.rows]), grid, raster)[
            self._occupier.source
        ]
        z, others = float(received.frame.z[scene.rows[anchor_of(scene)]]) if len(scene) else 0.0, occupancy.others
        if self._forecast.get_subscription_count():
            self._forecast.publish(encode_forecast(header, occupancy, z))
        for steps, output in self._layers:
            output.publish(encode_layer(header, grid, others[steps].max(axis=0), z))
        self.health.note_answer(came_at)
        for name, output in self._inputs.items():
            if output.get_subscription_count():
                output.publish(encode_layer(header, grid, _input_grid(name, scene, grid, raster), z))

    def statuses(self) -> list[DiagnosticStatus]:
        return [
            self.health.status(
                f"{self.get_fully_qualified_name()}: occupancy", {"source": self._occupier.source} | self._clouds
            )
        ]
