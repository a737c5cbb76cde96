"""Scores a predictor on recordings, beside the physics baselines."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from castnet_ros.ensemble.contexts import Contexts
from castnet_ros.ensemble.forecaster import Forecaster
from castnet_ros.ensemble.occupancy import Occupier
from castnet_ros.ensemble.predictor import Predictor
from castnet_ros.errors import CastnetError
from castnet_ros.evaluation.exhibits import Exhibits
from castnet_ros.evaluation.occupancy import OccupancyScores
from castnet_ros.evaluation.playback import Playback
from castnet_ros.evaluation.scores import Scores, groups_of, measure
from castnet_ros.evaluation.targets import MIN_HISTORY_S, MIN_TRAVEL_M, Moment, moments
from castnet_ros.experts import PHYSICS
from castnet_ros.experts.expert import View
from castnet_ros.features.signals import context_signals
from castnet_ros.formats.recordings.recording import Recording
from castnet_ros.scene.geometry import norm
from castnet_ros.scene.prediction import Prediction
from castnet_ros.scene.scene import FUTURE_S, STEP_S

FORMAT_VERSION = 1
SUBJECT = "ensemble"

# Gives a view's prediction, or None if there is none for that frame.
Answer = Callable[[View], Prediction | None]


@dataclass(frozen=True)
class Evaluation:
    """What `metrics.json` holds, and what the report draws."""

    metrics: dict[str, Any]
    exhibits: dict[str, Any]


class _Tally:
    def __init__(self, predictor: Predictor, contexts: Contexts, answer: Answer, occupancy: bool) -> None:
        self._contexts, self._answer, self._modes = contexts, answer, predictor.settings.modes
        self._baselines = {name: Forecaster(replace(predictor.settings, expert=name)) for name in PHYSICS}
        self.scores = {name: Scores() for name in (SUBJECT, *PHYSICS)}
        self.exhibits = Exhibits()
        self.occupancy = OccupancyScores(Occupier(predictor.settings)) if occupancy else None
        self.targets = self.unscored = 0

    def add(self, moment: Moment) -> None:
        self.unscored += moment.unscored
        view, shown = replace(moment.view, rows=moment.targets), self.exhibits.wants_frame(moment)
        grids = self.occupancy if self.occupancy and self.occupancy.wants_frame(moment, shown) else None
        whole = shown or grids is not None
        if not (whole or len(moment.targets)) or (prediction := self._answer(moment.view if whole else view)) is None:
            return
        heat = (
            grids.add(moment, prediction, self._baselines["constant_velocity"].forecast(moment.view)) if grids else None
        )
        if shown:
            self.exhibits.add_frame(moment, prediction, heat)
        prediction = prediction.select(moment.targets) if whole else prediction
        if not len(moment.targets):
            return
        truth, index = moment.future[moment.targets], view.index
        holds = self._contexts.label(context_signals(view.scene, index).mean(axis=0), moment.recording)
        moving = norm(truth[:, -1] - view.objects.xy) > MIN_TRAVEL_M
        groups = groups_of(view.objects.object_class, moving, dict(zip(self._contexts.names, holds, strict=True)))
        found = measure(prediction, truth, index, self._modes)
        self.scores[SUBJECT].add(found, groups)
        self.exhibits.add_errors(moment, prediction, found[f"minADE{self._modes}"])
        for name, baseline in self._baselines.items():
            self.scores[name].add(measure(baseline.forecast(view), truth, index, self._modes), groups)
        self.targets += len(truth)


def evaluate(
    recordings: Iterable[Recording],
    predictor: Predictor,
    contexts: Contexts,
    every_s: float | None = None,
    horizon_s: float = FUTURE_S[-1],
    answer: Answer | None = None,
    occupancy: bool = True,
) -> Evaluation:
    """Score the predictor, or the predictions that `answer` has for the frames that the predictor sees."""
    tally = _Tally(predictor, contexts, answer or predictor._forecaster.forecast, occupancy)
    playback, steps, sources = (
        Playback(predictor, every_s, tally.occupancy.add_cloud if tally.occupancy else None),
        int(np.floor(horizon_s / STEP_S + 1e-9)),
        dict[str, None](),
    )
    for recording in recordings:
        sources[str(recording.source)] = None
        if tally.occupancy:
            tally.occupancy.start()
        for moment in moments(recording, predictor, playback, steps):
            tally.add(moment)
    if tally.targets and tally.unscored:
        playback.notes.append(f"{tally.unscored} marked targets were not scored, as their tracks end too early.")
    playback.finish()
    if not tally.targets:
        raise CastnetError(
            f"{', '.join(list(sources)[:3])}: nothing can be scored, as no target has {MIN_HISTORY_S:g} s of "
            f"history and {steps * STEP_S:g} s of future. Use a longer recording, or a shorter --horizon."
        )
    settings, bundle = predictor.settings, predictor._forecaster.bundle
    metrics = {
        "format_version": FORMAT_VERSION,
        "predictor": {
            "models": bundle.name if bundle else None,
            "experts": list(predictor._forecaster.weights),
            "modes": settings.modes,
            "fusion": settings.fusion,
        },
        "horizon_s": steps * STEP_S,
        "recordings": playback.recordings,
        "frames": playback.frames,
        "objects_left_out": playback.left_out,
        "notes": playback.notes,
        "results": {name: scores.summary() for name, scores in tally.scores.items()},
        "occupancy": tally.occupancy.summary() if tally.occupancy else None,
    }
    return Evaluation(metrics, tally.exhibits.data())
