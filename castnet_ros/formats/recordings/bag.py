"""ROS 2 bags: sqlite3 or MCAP, compressed or split, with or without message definitions."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

from rosbags.rosbag2 import Reader

from castnet_ros.errors import CastnetError
from castnet_ros.formats.messages import topics
from castnet_ros.formats.messages.inbox import Inbox
from castnet_ros.formats.messages.road_maps import decode_map
from castnet_ros.formats.messages.topics import Message
from castnet_ros.formats.recordings.recording import Event, Recording, name_for
from castnet_ros.formats.text import first_bytes, peek

_USUAL = set(map(topics.absolute, topics.TOPICS))
_STORAGE = (".mcap", ".db3")


def matches(path: Path) -> bool:
    """True for a bag's folder, and for a lone storage file."""
    if not path.is_dir():
        return path.suffix in _STORAGE
    metadata = path / "metadata.yaml"
    if not metadata.is_file():
        return False
    has_storage = any(set(child.suffixes) & set(_STORAGE) for child in path.iterdir())
    return has_storage or (metadata.stat().st_size > 0 and "rosbag2_bagfile_information" in peek(metadata))


@contextmanager
def _opened(path: Path) -> Iterator[Reader]:
    first_bytes(path / "metadata.yaml" if path.is_dir() else path, 1)
    try:
        with Reader(path) as reader:
            yield reader
    except CastnetError:
        raise
    except Exception as error:  # damage surfaces as errors of SQLite, zstd, lz4 or struct
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise CastnetError(
            f"{path}: the bag is cut short or damaged ({cause}). "
            "Copy it again, or repair it with `ros2 bag reindex` or `mcap recover`."
        ) from error


def _choose(path: Path, reader: Reader, wanted: str | None) -> dict[str, str]:
    """The kinds by topic of what to read: one topic each for objects, map, ego, camera, lidar and radar."""
    kinds, counts = {each.topic: each.msgtype for each in reader.connections}, Counter[str]()
    for connection in reader.connections:
        counts[connection.topic] += connection.msgcount

    def ranked(*types: str) -> list[str]:
        found = [topic for topic in kinds if kinds[topic] in types and counts[topic]]
        return sorted(found, key=lambda t: (t not in _USUAL, "front" not in t, -counts[t], t))

    objects = [topic for topic in ranked(*topics.OBJECTS.values()) if wanted in (None, topic)]
    if not objects:
        held = ", ".join(f"{topic} ({kind}, {counts[topic]} messages)" for topic, kind in kinds.items()) or "none"
        raise CastnetError(
            f"{path}: has no tracked objects{f' on {wanted}' if wanted else ''}. Its topics are: {held}. "
            f"Record a topic of type {' or '.join(topics.OBJECTS.values())}."
        )
    if len(objects) > 1:
        logging.getLogger(__name__).warning(
            "%s: reading %s; --topic chooses among %s", path, objects[0], ", ".join(objects)
        )
    cameras = [topic for topic in ranked(*topics.IMAGES) if "depth" not in topic.lower()]
    chosen = objects[:1] + ranked(*topics.MAPS)[:1] + ranked(topics.ODOMETRY)[:1] + cameras[:1]
    found = {topic: kinds[topic] for topic in chosen}
    for kind, is_radar in ((topics.LIDAR, False), (topics.RADAR, True)):
        clouds = [topic for topic in ranked(topics.CLOUD) if ("radar" in topic) == is_radar and "map" not in topic]
        found |= dict.fromkeys(sorted(clouds, key=lambda topic: "concat" not in topic)[:1], kind)
    return found | {topics.TOPICS[kind]: kind for kind in topics.TRANSFORMS if topics.TOPICS[kind] in ranked(topics.TF)}


def _messages(path: Path, kinds: dict[str, str]) -> Iterator[Message]:
    with _opened(path) as reader:
        connections = [each for each in reader.connections if topics.type_of(kinds.get(each.topic, "")) == each.msgtype]
        missing = sum(each.msgcount for each in connections)
        with closing(reader.messages(connections)) as stored:
            for connection, time_ns, data in stored:
                missing -= 1
                yield Message(kinds[connection.topic], time_ns, bytes(data))
        if missing > 0:
            raise ValueError(f"{missing} messages that it lists are not in it")


def _events(path: Path, kinds: dict[str, str]) -> Iterator[Event]:
    inbox, skipped = Inbox(), set()
    for message in _messages(path, kinds):
        try:
            if message.kind == topics.ODOMETRY:
                inbox.ego.add(message.data)
            if message.kind in (topics.ODOMETRY, *topics.TRANSFORMS):
                inbox.add_transform(message)
            elif message.kind in topics.SENSORS:
                yield from filter(None, [inbox.cloud(message)])
            elif message.kind in topics.MAPS:
                yield decode_map(message.kind, message.data)
            elif message.kind not in topics.IMAGES:
                yield inbox.objects(message).frame
            elif image := inbox.image(message):
                yield image
        except CastnetError as error:
            if message.kind not in topics.SENSORS:
                raise CastnetError(f"{path}: {error}") from error
            if message.kind not in skipped:
                logging.getLogger(__name__).warning("%s: %s", path, error)
            skipped.add(message.kind)


def read(path: Path, topic: str | None = None) -> list[Recording]:
    """The bag as one recording."""
    with _opened(path) as reader:
        kinds = _choose(path, reader, topic)
    plain = {name: kind for name, kind in kinds.items() if kind not in (*topics.SENSORS, *topics.TRANSFORMS)}
    return [
        Recording(
            name_for(path),
            path,
            partial(_events, path, plain),
            messages=partial(_messages, path, kinds),
            with_clouds=partial(_events, path, kinds),
        )
    ]
