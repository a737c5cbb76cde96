"""An evaluation in a few sentences."""

from __future__ import annotations

from typing import Any

from castnet_ros.evaluation.tally import SUBJECT

_CLEAR = 0.03  # a smaller share of difference counts as a tie
_FEW_TARGETS = 200


def label(name: str) -> str:
    """A key of `metrics.json` in words."""
    return "castnet" if name == SUBJECT else name.replace("_", " ")


def verdict(metrics: dict[str, Any]) -> tuple[str, list[str]]:
    """A headline and the sentences that back it. They judge the moving targets, where there are any."""
    results, modes, horizon_s = metrics["results"], metrics["predictor"]["modes"], metrics["horizon_s"]
    group = "moving" if "moving" in results[SUBJECT] else "still"
    ours = results[SUBJECT][group]
    others = {name: result[group] for name, result in results.items() if name != SUBJECT}
    rival = min(others, key=lambda name: others[name]["minADE1"])
    error_m, rival_m = ours["minADE1"], others[rival]["minADE1"]
    if abs(error_m - rival_m) <= max(_CLEAR * rival_m, 0.01):
        headline = f"The likeliest path is as good as the best physics baseline, {label(rival)}"
    elif error_m < rival_m:
        headline = f"The likeliest path has {1 - error_m / rival_m:.0%} less error than the best physics baseline"
    else:
        headline = f"The likeliest path has {error_m - rival_m:.2f} m more error than the baseline {label(rival)}"
    sentences = [
        f"Over {horizon_s:g} s and {ours['targets']:,} {group} targets, it is off by {error_m:.2f} m on average: "
        + ", ".join(f"{label(name)} by {result['minADE1']:.2f} m" for name, result in others.items())
        + "."
    ]
    if modes > 1:
        sentences.append(
            f"The best of {modes} paths is off by {ours[f'minADE{modes}']:.2f} m, "
            f"and ends {ours[f'minFDE{modes}']:.2f} m from the truth."
        )
    if group == "moving" and (still := results[SUBJECT].get("still")):
        sentences.append(
            f"For {still['targets']:,} still targets, the likeliest path is off by {still['minADE1']:.2f} m."
        )
    if ours["targets"] < _FEW_TARGETS or metrics["recordings"] == 1:
        sentences.append(
            "Targets of one track are much alike, so evaluate more drives before you rely on these figures."
        )
    return headline, sentences
