"""Each object's view of the scene, in its own frame: x along its course, y to its left."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from castnet_ros.features.map_index import MapIndex
from castnet_ros.scene.geometry import Array, rotate, to_local, unit
from castnet_ros.scene.scene import Scene

OWN_STEPS = np.array([0, 5, 10, 15, 20, 23, 25, 27, 28, 29, 30])  # of PAST_S
NEIGHBOUR_STEPS = np.array([10, 20, 25, 30])
NEIGHBOURS = 10
ROUTE_POINTS = 12
_NEIGHBOUR_RANGE_M = 60.0


def _states(scene: Scene, who: Array, steps: Array, origin: Array, course: Array) -> Array:
    """States (N, ..., steps, 7) of the objects `who`, seen from N frames."""
    heading = scene.past_yaw[:, steps][who] - course.reshape((-1,) + (1,) * who.ndim)
    valid = scene.valid[:, steps][who][..., None]
    parts = [
        to_local(scene.past_xy[:, steps][who], origin, course),
        rotate(scene.past_velocity[:, steps][who], -course),
        unit(heading.astype(np.float32)),
        valid,
    ]
    return np.concatenate(parts, axis=-1, dtype=np.float32) * valid


def _nearest(scene: Scene, rows: Array, course: Array) -> tuple[Array, Array]:
    """Neighbours (N, M) and their mask. Those ahead come first, and standing ones count as further."""
    speed = scene.speed
    focus = scene.xy[rows] + np.minimum(1.5 * speed[rows], 25)[:, None] * unit(course)
    distance, who = cKDTree(scene.xy).query(focus, 3 * NEIGHBOURS, distance_upper_bound=_NEIGHBOUR_RANGE_M)
    who = np.minimum(who, len(scene) - 1)
    aside_m = np.abs(to_local(scene.xy[who], scene.xy[rows], course)[..., 1])
    distance += np.where(speed[who] < 1, 2 * np.clip(aside_m - 1.5, 0, 8), 0)
    distance[who == rows[:, None]] = np.inf
    order = np.argsort(distance, axis=1, kind="stable")[:, :NEIGHBOURS]
    return np.take_along_axis(who, order, axis=1), np.isfinite(np.take_along_axis(distance, order, axis=1))


def _attributes(scene: Scene) -> Array:
    return np.column_stack(
        [scene.object_class, np.minimum(scene.size, 30), scene.has_velocity, scene.has_yaw, scene.reversing]
    ).astype(np.float32)


def own_features(scene: Scene, rows: Array) -> dict[str, Array]:
    """The `history` and `attributes` of `agent_features`."""
    history = _states(scene, rows, OWN_STEPS, scene.xy[rows], scene.course[rows])
    return {"history": history, "attributes": _attributes(scene)[rows]}


def agent_features(scene: Scene, index: MapIndex, rows: Array) -> dict[str, Array]:
    """The networks' input for N of a scene's objects, in metres and seconds.

    history (N, 11, 7) and neighbours (N, 10, 4, 7): x, y, vx, vy, the heading's cos and sin, and
    valid; all zero where not valid.
    attributes (N, 6): class, length, width, velocity reported, heading reported, reversing.
    neighbour_attributes (N, 10, 3): class, length, width.
    routes (N, 6, 12, 3): x, y and whether the point is mapped; all zero for no route.
    raster (N, 64, 48, 4): the map, as `MapTiles.crops` gives it.
    """
    origin, course = scene.xy[rows], scene.course[rows]
    who, present = _nearest(scene, rows, course)
    spacing_m = 3 + 0.45 * scene.speed[rows, None]
    routes = index.lanes.routes(origin, course, spacing_m * np.arange(ROUTE_POINTS))
    points = [to_local(routes.xy, origin, course), routes.mapped[..., None]]
    return own_features(scene, rows) | {
        "neighbours": _states(scene, who, NEIGHBOUR_STEPS, origin, course) * present[..., None, None],
        "neighbour_attributes": _attributes(scene)[who, :3] * present[..., None],
        "routes": np.concatenate(points, axis=-1, dtype=np.float32) * routes.valid[..., None, None],
        "raster": index.tiles.crops(origin, course),
    }
