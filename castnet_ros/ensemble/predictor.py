"""The Predictor: frames in, predictions out."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from castnet_ros.ensemble.forecaster import Forecaster
from castnet_ros.experts.expert import View
from castnet_ros.features.map_index import NO_MAP, index_of
from castnet_ros.features.signals import context_signals
from castnet_ros.formats.maps import read_map
from castnet_ros.scene.camera import CameraImage
from castnet_ros.scene.frame import Frame
from castnet_ros.scene.history import History
from castnet_ros.scene.prediction import Context, Prediction
from castnet_ros.scene.road_map import RoadMap
from castnet_ros.scene.scene import Scene
from castnet_ros.settings import Settings

if TYPE_CHECKING:
    from castnet_ros.ensemble.gate import Gate


class Predictor:
    """Predicts the paths of every road user from a stream of frames. Use it from one thread.

    Keywords are the settings of `config/castnet.yaml`, such as `models`, `profile`, `expert` and
    `modes`, and override those of `params_file`. With `live`, camera pictures are encoded in the
    background; otherwise `add_image` waits for that, so that results repeat exactly.
    """

    def __init__(self, *, params_file: str | Path | None = None, live: bool = False, **settings: Any) -> None:
        self.settings = Settings.load(params_file, **settings)
        self._forecaster = Forecaster(self.settings)
        self._history, self._index, self._left_out = History(), NO_MAP, 0
        self._scene: Scene | None = None
        self._gate: Gate | None = None
        if bundle := self._forecaster.bundle:
            from castnet_ros.ensemble import gate
            from castnet_ros.experts.learned import use_one_thread

            if self.settings.threads:
                use_one_thread()
            if self._forecaster.is_gated and "gate" in bundle.parts:
                self._gate = gate.Gate(bundle, self.settings, background=live)
        if self.settings.map_file:
            self.set_map(read_map(self.settings.map_file))

    def set_map(self, road_map: RoadMap | None) -> None:
        """Use this map from now on, in place of any other. None means no map."""
        self._index = NO_MAP if road_map is None else index_of(road_map)

    def add_image(self, image: CameraImage) -> None:
        """Give the gate a front-camera picture. Without a camera head in the bundle, it is ignored."""
        if self._gate:
            self._gate.add_image(image)

    def observe(self, frame: Frame) -> None:
        """Add a frame to the history without predicting. An earlier time starts the history anew."""
        self._history.update(frame)
        self._scene, self._left_out = None, len(frame) - self._history.object_count
        if self._gate and self._history.object_count and self._gate.is_due(frame.time_s):
            self._scene = self._history.scene()
            self._gate.update(frame.time_s, context_signals(self._scene, self._index))

    def predict(self, frame: Frame) -> Prediction:
        """Add a frame to the history, and predict each of its objects."""
        self.observe(frame)
        return self._forecast()

    def reset(self) -> None:
        """Forget the tracks and the context, as between two recordings. The map stays."""
        self._history.reset()
        self._scene = None
        if self._gate:
            self._gate.reset()

    # The rest serves this package's own nodes and evaluation, and is no part of the public API.

    @property
    def _uses_camera(self) -> bool:
        return self._gate is not None and self._gate.has_camera

    def _forecast(self) -> Prediction:
        return self._forecaster.forecast(self._view(), self._left_out)

    def _view(self) -> View:
        """The last frame as the experts see it. Evaluation narrows it to the objects that it scores."""
        scene = self._history.scene() if self._scene is None else self._scene
        return View(scene, self._index, np.arange(len(scene)), self._gate.context if self._gate else Context())
