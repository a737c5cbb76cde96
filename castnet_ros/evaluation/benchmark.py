"""Times each stage of the predictor and of the occupancy on made-up traffic."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product

import numpy as np

from castnet_ros.ensemble.extension import poses_of
from castnet_ros.ensemble.occupancy import Occupier, blend, draw_prediction
from castnet_ros.ensemble.predictor import Predictor
from castnet_ros.experts.expert import View
from castnet_ros.experts.learned import Learned
from castnet_ros.features.signals import context_signals
from castnet_ros.features.sweeps import Sweeps
from castnet_ros.formats.messages import autoware
from castnet_ros.formats.messages.cdr import Header
from castnet_ros.scene.cloud import Cloud
from castnet_ros.scene.frame import Frame, ObjectClass
from castnet_ros.scene.geometry import Array, bearing, unit
from castnet_ros.scene.prediction import Modes
from castnet_ros.scene.road_map import Lane, RoadMap

_BLOCK_M = 60.0
_WARM_UP_FRAMES = 15
_LIDAR_POINTS = 10_000


def town() -> RoadMap:
    """Two-way streets on a square grid of blocks."""
    lanes: list[Lane] = []
    for x, y, way in product(range(-6, 7), range(-6, 7), unit(np.arange(4) * np.pi / 2).round()):
        start = _BLOCK_M * np.array([x, y]) + 1.75 * way[::-1] * [1, -1]
        lanes.append(Lane(str(len(lanes)), np.stack([start, start + _BLOCK_M * way])))
    return RoadMap(lanes)


def traffic(objects: int, frames: int) -> Iterator[Frame]:
    """An ego at 10 Hz among cars, parked cars and pedestrians on the streets of `town`."""
    rng = np.random.default_rng(0)
    way: Array = unit(rng.integers(4, size=objects) * np.pi / 2).round()
    role = rng.choice(3, objects, p=[0.6, 0.2, 0.2])  # drives, is parked, walks
    street, along = _BLOCK_M * rng.integers(-1, 2, objects), rng.uniform(-90, 60, objects)
    role[0], street[0], along[0] = 0, 0, -30
    start = along[:, None] * way + (street + np.array([1.75, 4.5, 6])[role])[:, None] * way[:, ::-1] * [1, -1]
    velocity = way * (np.array([7, 0, 1.3])[role] * rng.uniform(0.6, 1.3, objects))[:, None]
    kind = np.where(role == 2, ObjectClass.PEDESTRIAN, ObjectClass.CAR)
    for time_s in np.arange(frames) / 10:
        xy, size = start + velocity * time_s, np.where(role[:, None] == 2, 0.7, [4.5, 1.9])
        yield Frame.of(
            time_s,
            range(objects),
            xy,
            yaw=bearing(way),
            velocity=velocity,
            size=size,
            object_class=kind,
            is_ego=np.arange(objects) == 0,
        )


class _Watch:
    def __init__(self) -> None:
        self.times_ms: dict[str, list[float]] = defaultdict(list)

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.times_ms[stage].append(1000 * (time.perf_counter() - started))


def _network(name: str, expert: Learned, view: View, modes: int, watch: _Watch) -> Modes:
    weights, features, count = expert.branch_weights(view.context), view.features, len(view.rows)

    def decode(rows: slice) -> Modes:
        return Modes.pooled(expert.decode(encodings[rows.start], list(weights), modes), list(weights.values()))

    with watch(f"  {name}: stem"):
        encodings = dict(
            expert.shared_out(
                lambda rows: (rows.start, expert.encode({k: v[rows] for k, v in features.items()})), count
            )
        )
    with watch(f"  {name}: branches"):
        return Modes.stacked(expert.shared_out(decode, count))


def _parts(predictor: Predictor, watch: _Watch) -> None:
    """The last frame's prediction again, stage by stage."""
    forecaster, modes = predictor._forecaster, predictor.settings.modes
    with watch("  history"):
        view = predictor._view()
        predictor._history.scene()
    if predictor._gate:
        with watch("  gate, which runs twice a second"):
            predictor._gate.scores(view.scene.time_s, context_signals(view.scene, view.index))
    with watch("  features"):
        _ = view.features
    proposals = []
    for name, expert in forecaster.experts.items():
        if not isinstance(expert, Learned):
            with watch(f"  {name}"):
                proposals.append(expert.predict(view, modes))
            continue
        proposals.append(_network(name, expert, view, modes, watch))
    with watch("  map filter and fusion"):
        forecaster.reduce(proposals, view)


def benchmark(predictor: Predictor, occupier: Occupier, objects: int, frames: int) -> dict[str, Array]:
    """Milliseconds (frames,) by stage. The stages whose names are indented are parts of the one before them."""
    watch, header = _Watch(), Header(1, "map")
    returns = np.random.default_rng(0).normal([0, 0, -1.5], [15, 15, 0.5], (_LIDAR_POINTS, 3))
    occupier.sweeps = Sweeps()
    predictor.reset()
    predictor.set_map(town())
    for frame in traffic(objects, frames + _WARM_UP_FRAMES):
        data = autoware.encode_objects(header, frame)
        occupier.sweeps.add(Cloud(frame.time_s, "lidar", ego := np.append(frame.xy[0], 2), ego + returns))
        with watch("read Autoware's message"):
            originals = autoware.decode_objects(data)[2]
        with watch("predict"):
            prediction = predictor.predict(frame)
        _parts(predictor, watch)
        with watch("extend paths, write Autoware's message"):
            poses = poses_of(prediction, predictor._index, predictor.settings.autoware_horizon_s)
            autoware.encode_predictions(header, originals, prediction, *poses)
        with watch("occupancy: grids and scene decoder"):
            grid, raster = occupier.inputs(prediction.scene, predictor._index)
            network = occupier.network.occupancy(prediction.scene, grid, raster) if occupier.network else None
        with watch("occupancy: paths and blend"):
            paths = draw_prediction(prediction, grid)
            if network:
                blend(network, paths)
    return {stage: np.array(times[_WARM_UP_FRAMES:]) for stage, times in watch.times_ms.items()}
