"""What our nodes share: settings as parameters, callbacks that only queue bytes, and one thread that works."""

from __future__ import annotations

import os
import threading
import time
from dataclasses import asdict
from functools import partial
from queue import SimpleQueue
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from castnet_ros.errors import CastnetError
from castnet_ros.formats.messages import topics
from castnet_ros.formats.messages.topics import Message
from castnet_ros.nodes.health import Health
from castnet_ros.nodes.ros import find_type, need_type, reliable
from castnet_ros.settings import Settings


def with_parameters(settings: Settings, name: str) -> Settings:
    """The settings, changed by a node's parameters among the ROS arguments. A misspelt one is refused."""
    node = Node(
        name, automatically_declare_parameters_from_overrides=True, start_parameter_services=False, enable_rosout=False
    )
    given = {key: each.value for key, each in node.get_parameters_by_prefix("").items()}
    node.destroy_node()
    ours = {key: value for key, value in given.items() if key not in ("use_sim_time", "start_type_description_service")}
    return Settings.load(**asdict(settings) | ours)


class WorkerNode(Node):
    """A node whose work is driven by the messages of one kind, its frames."""

    niceness = 0  # how far its working thread gives way to others

    def __init__(
        self, name: str, settings: Settings, remappings: list[tuple[str, str]], frames: tuple[str, str]
    ) -> None:
        super().__init__(name)
        for key, value in asdict(settings).items():
            self.declare_parameter(key, value, ParameterDescriptor(read_only=True), ignore_override=True)
        # A remapping among the ROS arguments wins over the interface's own.
        own = f"{self.get_fully_qualified_name()}/"
        self._topics = {key: topic for key, topic in remappings if self.resolve_topic_name(key) == own + key[2:]}
        self.settings, self._frames, self._taken = settings, frames, 0
        self.health = Health(self.resolve_topic_name(self.topic(frames[1])))
        self.health.map_state = "from a file" if settings.map_file else "none"
        self._queue: SimpleQueue[tuple[float, Message] | None] = SimpleQueue()
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._stopping, self._worker = False, threading.Thread(target=self._work, name=name, daemon=True)

    def topic(self, name: str) -> str:
        """The topic that one of the node's own names stands for, or that the name starts with."""
        parent = next((key for key in self._topics if f"{name}/".startswith(f"{key}/")), None)
        return name if parent is None else self._topics[parent] + name[len(parent) :]

    def start(self, inputs: list[tuple[str, str, Any]]) -> None:
        """Subscribe to the maps, to each kind, name and QoS whose type is installed, and to the frames.

        The frames come last, so that what was sent before them is queued before them.
        """
        maps = [] if self.settings.map_file else zip(topics.MAPS, ("~/input/map", "~/input/vector_map"), strict=True)
        need_type(self._frames[0])
        for kind, name, qos in [*inputs, *((k, n, reliable(k, 1)) for k, n in maps), (*self._frames, 20)]:
            if found := find_type(kind):
                self.create_subscription(found, self.topic(name), partial(self._enqueue, kind), qos, raw=True)
        self.create_timer(1.0, self._publish_health, clock=Clock(clock_type=ClockType.STEADY_TIME))
        self._worker.start()

    @property
    def is_behind(self) -> bool:
        """Whether a newer frame is waiting."""
        return self._taken < self.health.received

    def handle_message(self, came_at: float, message: Message) -> None:
        """Called on the working thread, with the monotonic time at which the message came."""
        raise NotImplementedError

    def statuses(self) -> list[DiagnosticStatus]:
        """What goes on /diagnostics each second."""
        raise NotImplementedError

    def _enqueue(self, kind: str, data: bytes) -> None:
        if kind == self._frames[0]:
            self.health.received, self.health.heard_at = self.health.received + 1, time.monotonic()
        self._queue.put((time.monotonic(), Message(kind, self.get_clock().now().nanoseconds, data)))

    def _work(self) -> None:
        os.nice(self.niceness)  # on Linux, of this thread alone
        while (item := self._queue.get()) is not None and not self._stopping:
            self._taken += item[1].kind == self._frames[0]
            try:
                self.handle_message(*item)
            except Exception as error:  # one bad message must not silence the node
                text = str(error) if isinstance(error, CastnetError) else f"{item[1].kind} failed: {error!r}"
                self.health.report(DiagnosticStatus.ERROR, text)
                self.get_logger().error(text, throttle_duration_sec=5)

    def _publish_health(self) -> None:
        message = DiagnosticArray(status=self.statuses())
        message.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(message)

    def destroy_node(self) -> None:
        """Stop the thread, then the node."""
        self._stopping = True
        self._queue.put(None)
        self._worker.join()
        super().destroy_node()
