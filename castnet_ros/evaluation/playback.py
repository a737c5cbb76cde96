"""Plays a recording into a Predictor, in the order in which a vehicle would get its messages."""

from __future__ import annotations

import logging
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from tqdm import tqdm

from castnet_ros.ensemble.predictor import Predictor
from castnet_ros.formats.recordings.recording import Event, Recording
from castnet_ros.scene.camera import CameraImage
from castnet_ros.scene.cloud import Cloud
from castnet_ros.scene.frame import Frame
from castnet_ros.scene.prediction import Prediction

# Real stamps miss a multiple by a little. This span holds one frame of 10 Hz, and at 50 Hz the exact one.
_EARLY_S, _LATE_S = 0.015, 0.095


class Multiples:
    """Picks one frame at each multiple of a period, without looking ahead."""

    def __init__(self, period_s: float | None) -> None:
        self._period_s, self._last = period_s, math.nan

    def is_due(self, time_s: float) -> bool:
        """Whether the next frame, which has this time, is picked. With no period, every one is."""
        if self._period_s is None:
            return True
        number = math.floor((time_s + _EARLY_S) / self._period_s)
        if number == self._last or time_s - number * self._period_s > _LATE_S:
            return False
        self._last = number
        return True


class Playback:
    """Counts what it plays, and warns of what a user should know."""

    def __init__(
        self, predictor: Predictor, every_s: float | None = None, on_cloud: Callable[[Cloud], None] | None = None
    ) -> None:
        self._predictor, self._every_s, self.on_cloud = predictor, every_s, on_cloud
        self.recordings = self.frames = self.left_out = 0
        self.notes: list[str] = []
        self._bar = tqdm(desc="frames", unit="", disable=None, leave=False)

    def due_frames(self, recording: Recording, events: Iterable[Event]) -> Iterator[Frame]:
        """Feed every event to the predictor, and yield the frames to predict once they are in its history."""
        predictor, multiples = self._predictor, Multiples(self._every_s)
        predictor.reset()
        own_map = not predictor.settings.map_file
        if own_map:
            predictor.set_map(None)
        self.recordings += 1
        on_map = False
        for event in events:
            if isinstance(event, CameraImage):
                predictor.add_image(event)
            elif isinstance(event, Cloud):
                if self.on_cloud:
                    self.on_cloud(event)
            elif not isinstance(event, Frame):
                if own_map:
                    predictor.set_map(event)
            else:
                predictor.observe(event)
                self._bar.update()
                self.frames += 1
                self.left_out += predictor._left_out
                on_map = on_map or bool(predictor._index.covers(event.xy).any())
                if multiples.is_due(event.time_s):
                    yield event
        if not on_map and not predictor._index.is_empty:
            self.notes.append(f"{recording.name}: no object lies on the map. Check the map and its projection.")

    def predictions(self, recordings: Iterable[Recording], threads: int) -> Iterator[tuple[str, Prediction]]:
        """Each due frame's prediction with its recording's name, in order. Several frames are worked on at once."""
        predictor, pending = self._predictor, deque[tuple[str, Future[Prediction]]]()
        with ThreadPoolExecutor(threads, "frame") as pool:
            for recording in recordings:
                for _ in self.due_frames(recording, recording.events()):
                    work = pool.submit(predictor._forecaster.forecast, predictor._view(), predictor._left_out)
                    pending.append((recording.name, work))
                    if len(pending) > threads:
                        yield pending[0][0], pending.popleft()[1].result()
            yield from ((name, work.result()) for name, work in pending)

    def finish(self) -> None:
        """Close the progress bar and print the warnings."""
        self._bar.close()
        if self.left_out:
            self.notes.append(
                f"{self.left_out} objects were left out, for NaN, absurd values or an id that a frame held twice."
            )
        for note in self.notes:
            logging.getLogger(__name__).warning("%s", note)
