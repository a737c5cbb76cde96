"""Writes MCAP bags with their message definitions embedded."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Final

from rosbags.interfaces import Qos, QosDurability, QosHistory, QosLiveliness, QosReliability, QosTime
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from castnet_ros.formats.atomic import atomic, refuse_existing
from castnet_ros.formats.messages import topics
from castnet_ros.formats.messages.topics import Message
from castnet_ros.resources import resource

_VERSION: Final = 8  # of the metadata: the newest whose QoS Humble reads too


@cache
def typestore() -> Typestore:
    """ROS 2's common types, ours and the stand-ins'."""
    store = get_typestore(Stores.ROS2_JAZZY)
    folders = {"castnet_ros": resource("msg")} | {
        f.parent.name: f for f in resource("stand_ins").glob("*/msg") if f.parent.name != "tf2_msgs"
    }
    for package, folder in folders.items():
        for file in folder.glob("*.msg"):
            store.register(get_types_from_msg(file.read_text(encoding="utf-8"), f"{package}/msg/{file.stem}"))
    return store


def _offered(kind: str) -> Qos:
    durability, unset = (
        QosDurability.TRANSIENT_LOCAL if kind in topics.LATCHED else QosDurability.VOLATILE,
        QosTime(0, 0),
    )
    return Qos(
        QosHistory.KEEP_LAST,
        10,
        QosReliability.RELIABLE,
        durability,
        unset,
        unset,
        QosLiveliness.AUTOMATIC,
        unset,
        False,
    )


def write_bag(messages: Iterable[Message], folder: Path) -> int:
    """Write messages on their usual topics into a new bag, and give their number."""
    refuse_existing(folder)
    connections, count = {}, 0
    with atomic(folder) as scratch, Writer(scratch, version=_VERSION, storage_plugin=StoragePlugin.MCAP) as writer:
        for message in messages:
            if (kind := message.kind) not in connections:
                qos = [_offered(kind)]
                connections[kind] = writer.add_connection(
                    topics.absolute(kind), topics.type_of(kind), typestore=typestore(), offered_qos_profiles=qos
                )
            writer.write(connections[kind], message.time_ns, message.data)
            count += 1
    return count
