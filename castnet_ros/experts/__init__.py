"""The experts by name, and the profiles that combine them. Physics runs without importing PyTorch."""

from __future__ import annotations

from collections.abc import Callable

from castnet_ros.errors import CastnetError
from castnet_ros.experts.constant_velocity import ConstantVelocity
from castnet_ros.experts.expert import Expert
from castnet_ros.experts.kalman import Kalman
from castnet_ros.experts.lane_following import LaneFollowing
from castnet_ros.formats.bundle import Bundle

PHYSICS: dict[str, Callable[[], Expert]] = {
    "constant_velocity": ConstantVelocity,
    "kalman": Kalman,
    "lane_following": LaneFollowing,
}
# The bundle's part that each runs, and whether the gate picks its branches.
LEARNED = {
    "transformer": ("transformer", False),
    "castnet": ("transformer", True),
    "castnet_cn": ("castnet_cn", True),
    "castnet_t": ("castnet_t", True),
    "contextvae": ("contextvae", False),
    "caspnet": ("caspnet", False),
    "mnn": ("mnn", False),
}
# Experts and their weights. The rules hedge against what a network has never seen.
PROFILES = {
    "physics": {"lane_following": 0.85, "kalman": 0.15},
    "realtime": {"castnet": 0.88, "lane_following": 0.12},
    "full": {"castnet": 0.7, "castnet_t": 0.2, "lane_following": 0.1},
}


def make_expert(name: str, bundle: Bundle | None, device: str, threads: int) -> Expert:
    """An expert by its name. The learned ones need a bundle."""
    if name in PHYSICS:
        return PHYSICS[name]()
    if name not in LEARNED:
        raise CastnetError(f"there is no expert `{name}`. Choose one of {', '.join([*PHYSICS, *LEARNED])}.")
    from castnet_ros.experts.caspnet.expert import Casp
    from castnet_ros.experts.learned import Learned, choose_device
    from castnet_ros.experts.networks.catalogue import load_network

    part, gated = LEARNED[name]
    assert bundle is not None
    if part not in bundle.parts:
        raise CastnetError(f"the bundle {bundle.name} has no network for `{name}`. Choose another expert or bundle.")
    if name == "caspnet":
        return Casp(bundle.parts[part], choose_device(device))
    return Learned(load_network(part, bundle.parts[part]), choose_device(device), gated, threads)
