"""The predictor node. Callbacks only queue bytes; one thread converts, predicts and publishes."""

from __future__ import annotations

import threading
import time
from dataclasses import asdict
from functools import partial
from queue import SimpleQueue

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data

from castnet_ros.ensemble.extension import poses_of
from castnet_ros.ensemble.predictor import Predictor
from castnet_ros.errors import CastnetError
from castnet_ros.formats.messages import autoware, ours, topics
from castnet_ros.formats.messages.inbox import Inbox, Received
from castnet_ros.formats.messages.road_maps import decode_map
from castnet_ros.formats.messages.topics import Message
from castnet_ros.nodes.display import Display
from castnet_ros.nodes.health import Health
from castnet_ros.nodes.ros import find_type, need_type, reliable
from castnet_ros.scene.frame import Frame
from castnet_ros.scene.prediction import Prediction
from castnet_ros.settings import Settings

NAME = "predictor"
_MAX_WAIT_S = 0.5  # a frame that has waited longer only feeds the history, if a newer one is there


def with_parameters(settings: Settings) -> Settings:
    """The settings, changed by the parameters among the ROS arguments. A misspelt one is refused."""
    node = Node(
        NAME, automatically_declare_parameters_from_overrides=True, start_parameter_services=False, enable_rosout=False
    )
    given = {name: each.value for name, each in node.get_parameters_by_prefix("").items()}
    node.destroy_node()
    ours_only = {
        name: value for name, value in given.items() if name not in ("use_sim_time", "start_type_description_service")
    }
    return Settings.load(**asdict(settings) | ours_only)


class PredictorNode(Node):
    """Answers each message of tracked objects with their predictions."""

    def __init__(self, settings: Settings, remappings: list[tuple[str, str]]) -> None:
        self._predictor = Predictor(live=True, **asdict(settings))
        self._predictor.predict(Frame.of(0, ["warm-up"], [0, 0]))
        self._predictor.reset()
        super().__init__(NAME)
        for name, value in asdict(settings).items():
            self.declare_parameter(name, value, ParameterDescriptor(read_only=True), ignore_override=True)
        # A remapping among the ROS arguments wins over the interface's own.
        own = f"{self.get_fully_qualified_name()}/"
        self._topics = {name: topic for name, topic in remappings if self.resolve_topic_name(name) == own + name[2:]}

        self._objects_kind, self._inbox = topics.OBJECTS[settings.interface], Inbox()
        self._queue: SimpleQueue[tuple[float, Message] | None] = SimpleQueue()
        self._health, self._taken = Health(self.resolve_topic_name(self.topic("~/input/objects"))), 0
        self._health.map_state = "from a file" if settings.map_file else "none"
        self._output = self.create_publisher(
            need_type(topics.PREDICTIONS[settings.interface]), self.topic("~/output/objects"), 10
        )
        self._gate_output = self.create_publisher(need_type(topics.CONTEXT), self.topic("~/output/context"), 10)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._display = Display(self, self.topic, settings.marker_period_s)
        self._subscribe(settings)
        self.create_timer(1.0, self._publish_health, clock=Clock(clock_type=ClockType.STEADY_TIME))
        self._stopping, self._worker = False, threading.Thread(target=self._work, name="predictor", daemon=True)
        self._worker.start()
        self.get_logger().info(f"ready: {self._health.topic} -> {self._output.topic_name}")

    def topic(self, name: str) -> str:
        """The topic that one of the node's own names stands for."""
        return self._topics.get(name, name)

    def _subscribe(self, settings: Settings) -> None:
        """The objects come last, so that what was sent before them is queued before them."""
        inputs = [(topics.ODOMETRY, "odometry", qos_profile_sensor_data)]
        if not settings.map_file:
            inputs += [
                (kind, name, reliable(kind, 1)) for kind, name in zip(topics.MAPS, ("map", "vector_map"), strict=True)
            ]
        if self._predictor._uses_camera:
            inputs += [
                (kind, name, qos_profile_sensor_data)
                for kind, name in zip(topics.IMAGES, ("compressed_image", "image"), strict=True)
            ]
        need_type(self._objects_kind)
        for kind, name, qos in [*inputs, (self._objects_kind, "objects", reliable(self._objects_kind, 20))]:
            if found := find_type(kind):
                self.create_subscription(
                    found, self.topic(f"~/input/{name}"), partial(self._enqueue, kind), qos, raw=True
                )

    def _enqueue(self, kind: str, data: bytes) -> None:
        if kind == self._objects_kind:
            self._health.received, self._health.heard_at = self._health.received + 1, time.monotonic()
        self._queue.put((time.monotonic(), Message(kind, self.get_clock().now().nanoseconds, data)))

    def _work(self) -> None:
        while (item := self._queue.get()) is not None and not self._stopping:
            try:
                self._handle(*item)
            except Exception as error:  # one bad message must not silence the node
                text = str(error) if isinstance(error, CastnetError) else f"{item[1].kind} failed: {error!r}"
                self._health.report(DiagnosticStatus.ERROR, text)
                self.get_logger().error(text, throttle_duration_sec=5)

    def _handle(self, came_at: float, message: Message) -> None:
        if message.kind == topics.ODOMETRY:
            self._inbox.ego.add(message.data)
        elif message.kind in topics.MAPS:
            self._predictor.set_map(road_map := decode_map(message.kind, message.data))
            self._health.map_state = f"{len(road_map.lanes)} lanes" + (" and an image" if road_map.image else "")
            self.get_logger().info(f"new map: {self._health.map_state}")
        elif message.kind == self._objects_kind:
            self._taken += 1
            self._answer(came_at, self._inbox.objects(message))
        elif image := self._inbox.image(message):
            self._predictor.add_image(image)

    def _answer(self, came_at: float, received: Received) -> None:
        health = self._health
        if time.monotonic() - came_at > _MAX_WAIT_S and self._taken < health.received:
            self._predictor.observe(received.frame)
            health.report(DiagnosticStatus.WARN, "frames come faster than they are predicted, so some are skipped")
            return
        prediction = self._predictor.predict(received.frame)
        self._output.publish(self._encode(received, prediction))
        health.latencies_s.append(time.monotonic() - came_at)
        health.answered, health.left_out, health.context = (
            health.answered + 1,
            health.left_out + prediction.left_out,
            prediction.context,
        )
        if prediction.left_out:
            health.report(DiagnosticStatus.WARN, "objects with NaN, absurd values or a repeated id are left out")
        self._gate_output.publish(ours.encode_context(received.header, prediction.context))
        self._display.show(received, prediction, self._predictor._index.road_map)

    def _encode(self, received: Received, prediction: Prediction) -> bytes:
        if received.originals is None:
            return ours.encode_predictions(received.header, received.frame, prediction)
        poses = poses_of(prediction, self._predictor._index, self._predictor.settings.autoware_horizon_s)
        return autoware.encode_predictions(received.header, received.originals, prediction, *poses)

    def _publish_health(self) -> None:
        message = DiagnosticArray(status=self._health.statuses(self.get_fully_qualified_name()))
        message.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(message)

    def destroy_node(self) -> None:
        """Stop the thread, then the node."""
        self._stopping = True
        self._queue.put(None)
        self._worker.join()
        super().destroy_node()
