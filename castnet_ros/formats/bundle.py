"""Model bundles: safetensors weights, a manifest with their checksums, and a model card."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from castnet_ros.errors import CastnetError
from castnet_ros.formats.atomic import atomic, refuse_existing
from castnet_ros.formats.text import malformed, read_json
from castnet_ros.resources import resource
from castnet_ros.scene.geometry import Array

FORMAT_VERSION = 1
SHIPPED = ("open", "research")
_MANIFEST = "manifest.json"


@dataclass(frozen=True)
class Part:
    """One network: how to build it, its weights, and how it was trained."""

    config: dict[str, Any]
    weights: dict[str, Array]
    training: dict[str, Any]


@dataclass(frozen=True)
class Bundle:
    """Trained networks by name, with the contexts that their branches stand for."""

    name: str
    terms: str
    contexts: dict[str, Any]
    parts: dict[str, Part]
    data: list[str]  # a line on each source that it was trained on


def _read_part(folder: Path, entry: dict[str, Any]) -> Part:
    path = folder / Path(entry["file"]).name
    try:
        content = path.read_bytes()
    except OSError as error:
        raise CastnetError(f"{path}: cannot be read ({error.strerror}). Copy the whole bundle again.") from error
    if hashlib.sha256(content).hexdigest() != entry["sha256"]:
        raise CastnetError(f"{path}: its checksum is not the one in {_MANIFEST}. Copy the whole bundle again.")
    try:
        return Part(dict(entry["config"]), safetensors.numpy.load(content), dict(entry["training"]))
    except safetensors.SafetensorError as error:
        raise CastnetError(f"{path}: not a safetensors file ({error}). Copy the whole bundle again.") from error


def read_bundle(models: str | Path) -> Bundle:
    """Read `open`, `research` or a bundle's folder, and check every file in it."""
    folder = resource("models", str(models)) if models in SHIPPED else Path(models)
    if not (folder / _MANIFEST).is_file():
        raise CastnetError(f"{folder}: has no {_MANIFEST}. Name a model bundle's folder, or {' or '.join(SHIPPED)}.")
    manifest = read_json(folder / _MANIFEST)
    with malformed(folder / _MANIFEST, "bundle manifest"):
        if manifest["format_version"] != FORMAT_VERSION:
            raise CastnetError(
                f"{folder}: has format version {manifest['format_version']}, and this release reads {FORMAT_VERSION}. "
                "Upgrade castnet_ros."
            )
        parts = {name: _read_part(folder, entry) for name, entry in manifest["parts"].items()}
        return Bundle(manifest["name"], manifest["terms"], dict(manifest["contexts"]), parts, list(manifest["data"]))


def write_bundle(bundle: Bundle, card: str, folder: Path) -> None:
    """Write a bundle into a new folder, with its weights in half precision where they fit."""
    refuse_existing(folder)
    entries = {}
    with atomic(folder) as scratch:
        scratch.mkdir()
        for name, part in bundle.parts.items():
            halved = {
                key: values.astype(np.float16) if values.dtype == np.float32 and np.abs(values).max() < 6e4 else values
                for key, values in part.weights.items()
            }
            content = safetensors.numpy.save({key: np.array(values, order="C") for key, values in halved.items()})
            (scratch / f"{name}.safetensors").write_bytes(content)
            entries[name] = {
                "file": f"{name}.safetensors",
                "sha256": hashlib.sha256(content).hexdigest(),
                "config": part.config,
                "training": part.training,
            }
        manifest = {"format_version": FORMAT_VERSION, **vars(bundle), "parts": entries}
        (scratch / _MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n", encoding="utf-8")
        (scratch / "README.md").write_text(card, encoding="utf-8")
