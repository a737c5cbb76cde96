"""The predictor node."""

from __future__ import annotations

import time
from dataclasses import asdict

from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.qos import qos_profile_sensor_data

from castnet_ros.ensemble.extension import poses_of
from castnet_ros.ensemble.predictor import Predictor
from castnet_ros.formats.messages import autoware, ours, topics
from castnet_ros.formats.messages.inbox import Inbox, Received
from castnet_ros.formats.messages.road_maps import decode_map
from castnet_ros.formats.messages.topics import Message
from castnet_ros.nodes.display import Display
from castnet_ros.nodes.health import status
from castnet_ros.nodes.ros import need_type
from castnet_ros.nodes.worker import WorkerNode
from castnet_ros.scene.frame import Frame
from castnet_ros.scene.prediction import Context, Prediction
from castnet_ros.settings import Settings

_MAX_WAIT_S = 0.5  # a frame that has waited longer only feeds the history, if a newer one is there


class PredictorNode(WorkerNode):
    """Answers each message of tracked objects with their predictions."""

    def __init__(self, settings: Settings, remappings: list[tuple[str, str]]) -> None:
        self._predictor, self._inbox, self._gate = Predictor(live=True, **asdict(settings)), Inbox(), Context()
        self._predictor.predict(Frame.of(0, ["warm-up"], [0, 0]))
        self._predictor.reset()
        super().__init__("predictor", settings, remappings, (topics.OBJECTS[settings.interface], "~/input/objects"))
        self._output = self.create_publisher(
            need_type(topics.PREDICTIONS[settings.interface]), self.topic("~/output/objects"), 10
        )
        self._ours = self._output
        if settings.interface != "castnet":
            self._ours = self.create_publisher(
                need_type(topics.OUR_PREDICTIONS), self.topic("~/output/predictions"), 10
            )
        self._gate_output = self.create_publisher(need_type(topics.CONTEXT), self.topic("~/output/context"), 10)
        self._display = Display(self, self.topic, settings.marker_period_s)
        inputs = {topics.ODOMETRY: "~/input/odometry"}
        if self._predictor._uses_camera:
            inputs |= {topics.IMAGE: "~/input/image", topics.COMPRESSED_IMAGE: "~/input/compressed_image"}
        self.start([(kind, name, qos_profile_sensor_data) for kind, name in inputs.items()])
        self.get_logger().info(f"ready: {self.health.topic} -> {self._output.topic_name}")

    def handle_message(self, came_at: float, message: Message) -> None:
        if message.kind == topics.ODOMETRY:
            self._inbox.ego.add(message.data)
        elif message.kind in topics.MAPS:
            self._predictor.set_map(road_map := decode_map(message.kind, message.data))
            self.health.note_map(road_map)
            self.get_logger().info(f"new map: {self.health.map_state}")
        elif message.kind not in topics.IMAGES:
            self._answer(came_at, self._inbox.objects(message))
        elif image := self._inbox.image(message):
            self._predictor.add_image(image)

    def _answer(self, came_at: float, received: Received) -> None:
        health = self.health
        if time.monotonic() - came_at > _MAX_WAIT_S and self.is_behind:
            self._predictor.observe(received.frame)
            health.report(DiagnosticStatus.WARN, "frames come faster than they are predicted, so some are skipped")
            return
        prediction = self._predictor.predict(received.frame)
        self._publish(received, prediction)
        health.note_answer(came_at)
        health.left_out, self._gate = health.left_out + prediction.left_out, prediction.context
        if prediction.left_out:
            health.report(DiagnosticStatus.WARN, "objects with NaN, absurd values or a repeated id are left out")
        self._gate_output.publish(ours.encode_context(received.header, prediction.context))
        self._display.show(received, prediction, self._predictor._index.road_map)

    def _publish(self, received: Received, prediction: Prediction) -> None:
        if received.originals is not None:
            poses = poses_of(prediction, self._predictor._index, self.settings.autoware_horizon_s)
            self._output.publish(autoware.encode_predictions(received.header, received.originals, prediction, *poses))
        if received.originals is None or self._ours.get_subscription_count():
            self._ours.publish(ours.encode_predictions(received.header, received.frame, prediction))

    def statuses(self) -> list[DiagnosticStatus]:
        name, gate = self.get_fully_qualified_name(), self._gate
        values = {"uses_camera": gate.uses_camera, "active": ", ".join(gate.active)}
        values |= {context: f"{score:.3f}" for context, score in gate.scores.items()}
        return [
            self.health.status(f"{name}: prediction", {"objects_left_out": self.health.left_out}),
            status(f"{name}: gate", DiagnosticStatus.OK, gate.reason, values),
        ]
