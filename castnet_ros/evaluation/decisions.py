"""Decisions for each frame of a recording."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from castnet_ros.decision.decider import Decider
from castnet_ros.evaluation.playback import Playback
from castnet_ros.formats.recordings.recording import Recording
from castnet_ros.scene.decision import Decision


def decisions_of(
    recording: Recording, playback: Playback, decider: Decider, ego_id: str | None
) -> Iterator[tuple[float, Decision]]:
    """The time and the decision of each frame that holds the ego: the track with that id, or else the marked one."""
    pipeline = playback.pipelines[0]
    decider.reset()
    for frame in playback.due_frames(recording.name, recording.events()):
        scene = pipeline.view.scene
        for ego in np.flatnonzero(scene.is_ego if ego_id is None else scene.track_id == ego_id)[:1].tolist():
            paths = playback.checked(pipeline.predict()).xy[:, 0] if decider.needs_paths else None
            yield frame.time_s, decider.decide(scene, ego, pipeline.index, paths)
