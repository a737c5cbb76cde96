"""Finds the lanes that an object is on, and the routes that lead on from them."""

from __future__ import annotations

import threading
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from castnet_ros.scene.geometry import Array, arc_length, bearing, cross, dot, norm, resample, unit
from castnet_ros.scene.road_map import Lane

ROUTES = 6
_SPACING_M = 2.0
_PIECE = 10  # points; the routes from a piece are worked out once, when it is first visited
_ROUTE_POINTS = 130
_FORK_POINTS = 55  # further ahead than this, only the straightest way is followed
_BRANCHES = 4
_CANDIDATES = 20
_STARTS = 4
_SEARCH_M = 5.5
_JOIN_M = 0.6


@dataclass(frozen=True)
class Routes:
    """Up to `ROUTES` ways ahead for each of N objects, best first, sampled at P distances."""

    xy: Array  # (N, R, P, 2); a route runs straight on past the end of the map
    mapped: Array  # (N, R, P) bool: the route exists, and has not ended yet
    offset_m: Array  # (N, R) how far the object is to the left of the route

    @property
    def valid(self) -> Array:
        """Mask (N, R) of the routes that exist."""
        return self.mapped[..., 0]


class LaneGraph:
    """Lanes as evenly spaced points in a k-d tree, so that look-ups ignore the map's size."""

    def __init__(self, lanes: list[Lane]) -> None:
        lengths = [arc_length(lane.centre)[-1] for lane in lanes]
        lines = [resample(a.centre, max(round(m / _SPACING_M), 1) + 1) for a, m in zip(lanes, lengths, strict=True)]
        counts = np.array([len(line) - 1 for line in lines], np.int64)
        self._end = np.cumsum(counts)
        self._begin = self._end - counts
        self._xy = np.concatenate([line[:-1] for line in lines] + [np.zeros((0, 2))])
        step = np.concatenate([np.diff(line, axis=0) for line in lines] + [np.zeros((0, 2))])
        self._step_m, self._direction = norm(step), unit(bearing(step))
        self._lane = np.repeat(np.arange(len(lanes)), counts)
        self._within = (np.arange(len(step)) - self._begin[self._lane]) % _PIECE
        self._piece = np.cumsum(self._within == 0) - 1
        self._tree = cKDTree(self._xy + step / 2)
        self._successors = self._link(lanes)
        pieces = int((self._within == 0).sum())
        self._table = np.zeros((pieces, _BRANCHES, _ROUTE_POINTS), np.int32)  # point numbers
        self._lengths = np.zeros((pieces, _BRANCHES), np.int32)
        self._lock = threading.Lock()
        self._matched: tuple[bytes, tuple[Array, Array]] = b"", (np.zeros(0), np.zeros(0))

    def _link(self, lanes: list[Lane]) -> list[list[int]]:
        """Each lane's successors, straightest first. Unlisted ones start where the lane ends."""
        if not lanes:
            return []
        numbers = {lane.id: number for number, lane in enumerate(lanes)}
        entering, leaving = self._direction[self._begin], self._direction[self._end - 1]
        touching = cKDTree(self._xy[self._begin]).query_ball_point([a.centre[-1] for a in lanes], _JOIN_M)
        links = []
        for number, lane in enumerate(lanes):
            if lane.successors is None:
                found = [n for n in touching[number] if entering[n] @ leaving[number] > -0.1]
            else:
                found = [numbers[name] for name in lane.successors if name in numbers]
            turns = {n: -float(leaving[n] @ leaving[number]) for n in sorted(found) if n != number}
            links.append(sorted(turns, key=turns.__getitem__))
        return links

    def _explore(self, first: int) -> None:
        piece = self._piece[first]
        routes = [list(range(first, min(self._end[self._lane[first]], first + _ROUTE_POINTS)))]
        while growing := [r for r in routes if len(r) < _ROUTE_POINTS and self._successors[self._lane[r[-1]]]]:
            route = min(growing, key=len)  # so that the nearest forks get the branches
            room = _BRANCHES - len(routes) if len(route) < _FORK_POINTS else 0
            ways = [range(self._begin[n], self._end[n]) for n in self._successors[self._lane[route[-1]]]]
            routes += [route + list(way[:_ROUTE_POINTS]) for way in ways[1 : 1 + room]]
            route += ways[0][:_ROUTE_POINTS]
        for branch, route in enumerate(routes):
            route = route[:_ROUTE_POINTS]
            self._table[piece, branch] = route + route[-1:] * (_ROUTE_POINTS - len(route))
            self._lengths[piece, branch] = len(route)

    def _match(self, xy: Array, course: Array) -> tuple[Array, Array]:
        """The best point (N, S) on each of S distinct lanes, and its cost, infinite for none."""
        distance, points = self._tree.query(xy, _CANDIDATES, distance_upper_bound=_SEARCH_M)
        points = np.minimum(points, len(self._xy) - 1)
        direction = self._direction[points]
        agreement = dot(direction, unit(course)[:, None])
        cost = np.where(agreement > 0.4, distance + 8 * (1 - agreement), np.inf)
        distance = np.minimum(distance, 2 * _SEARCH_M)
        aside = cross(direction, xy[:, None] - self._xy[points])
        rows, starts, costs = np.arange(len(xy)), [], []
        for _ in range(_STARTS):
            best = cost.argmin(axis=1)
            starts.append(points[rows, best])
            costs.append(cost[rows, best])
            # Points on the same line as the best one are the same lane, or lead into it.
            same = np.abs(aside - aside[rows, best, None]) < 0.7
            lanes = self._lane[points]
            same &= np.abs(distance - distance[rows, best, None]) > 0.6
            cost = np.where(same | (lanes == lanes[rows, best, None]), np.inf, cost)
        return np.stack(starts, axis=1), np.stack(costs, axis=1)

    def distance(self, xy: Array) -> Array:
        """Roughly how far (N,) each point is from a lane's centre line; infinite past 5.5 m."""
        if not len(self._xy):
            return np.full(len(xy), np.inf)
        distance, points = self._tree.query(xy, distance_upper_bound=_SEARCH_M)
        points = np.minimum(points, len(self._xy) - 1)
        aside = np.abs(cross(self._direction[points], xy - self._xy[points]))
        return np.maximum(aside, distance - _SPACING_M / 2)

    def near(self, xy: Array, radius_m: float) -> tuple[Array, Array]:
        """Points (P, 2) on the centre lines around a place, 2 m apart, and their driving directions (P, 2)."""
        points = np.array(self._tree.query_ball_point(xy, radius_m), np.int64)
        return self._xy[points], self._direction[points]

    def _explored_starts(self, xy: Array, course: Array) -> tuple[Array, Array]:
        key = xy.tobytes() + course.tobytes()  # several experts ask about the same objects
        with self._lock:
            if self._matched[0] != key:
                self._matched = key, self._match(xy, course)
            starts, costs = self._matched[1]
            found = starts[np.isfinite(costs)]
            new = found[self._lengths[self._piece[found], 0] == 0]
            for first in np.unique(new - self._within[new]):
                self._explore(int(first))
        return starts, costs

    def routes(self, xy: Array, course: Array, distances_m: Array, count: int = ROUTES) -> Routes:
        """The best `count` routes from (N, 2) positions along (N,) courses, sampled at (N, P) distances ahead."""
        shape = len(xy), count, distances_m.shape[1]
        result = Routes(np.zeros((*shape, 2)), np.zeros(shape, bool), np.zeros(shape[:2]))
        if not len(self._xy) or not len(xy):
            return result
        starts, costs = self._explored_starts(xy, course)
        branch_cost = costs[..., None] + 1.5 * np.arange(_BRANCHES)
        branch_cost = np.where(self._lengths[self._piece[starts]] > 0, branch_cost, np.inf).reshape(len(xy), -1)
        order = np.argsort(branch_cost, axis=1, kind="stable")[:, :count]
        owner, rank = np.nonzero(np.isfinite(np.take_along_axis(branch_cost, order, axis=1)))
        start, branch = starts[owner, order[owner, rank] // _BRANCHES], order[owner, rank] % _BRANCHES
        points = self._table[self._piece[start], branch]
        last = self._lengths[self._piece[start], branch, None] - 1

        rows = np.arange(len(start))[:, None]
        arc = np.cumsum(self._step_m[points], axis=1) - self._step_m[points]
        relative = xy[owner] - self._xy[start]
        here_m = arc[rows[:, 0], self._within[start]] + dot(relative, self._direction[start])
        wanted = here_m[:, None] + distances_m[owner]
        apart_m = rows * 1e4  # so that one search serves all the routes
        index = np.searchsorted((arc + apart_m).ravel(), np.clip(wanted, 0, 9e3) + apart_m, side="right")
        index = np.minimum(index - 1 - rows * _ROUTE_POINTS, last)
        point, beyond_m = points[rows, index], wanted - arc[rows, index]
        result.xy[owner, rank] = self._xy[point] + beyond_m[..., None] * self._direction[point]
        result.mapped[owner, rank] = (beyond_m < 2 * _SPACING_M) | (np.arange(shape[2]) == 0)
        result.offset_m[owner, rank] = cross(self._direction[start], relative)
        return result
