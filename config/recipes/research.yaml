# `open`, trained further on non-commercial data. Paths are relative to the folder that --data names.
start: open
terms: >-
  Non-commercial use only, share alike (CC BY-NC-SA 4.0), because of the data below.
data:
  nuscenes:
    share: 0.6
    inputs: [nuscenes/train]
    credit: >-
      nuScenes prediction challenge, train split (CC BY-NC-SA 4.0; Motional, Caesar et al. 2020;
      pre-processed by AgentFormer, Yuan et al. 2021)
    sampling: {every_s: 0.5, still_share: 1.0, clock_rates: [1.0, 0.85, 1.18]}
    augmentation: {scale: 0.15, no_map: 0.03, no_dividers: 0.08, no_neighbour: 0.15, short_history: 0.1}
  argoverse1:
    share: 0.13
    inputs: [argoverse1/train]
    credit: Argoverse 1, train split (CC BY-NC-SA 4.0; Argo AI, Chang et al. 2019)
    sampling: {every_s: 1.9, min_future_s: 2.5, still_share: 0.04}
  simulation:
    share: 0.25
    simulate:
      - {episodes: 180, seed: 1, detours: 0}
      - {episodes: 48, seed: 2, detours: 0, networks: ["road_networks/*/*.net.xml*"]}
    credit: >-
      SUMO traffic on generated road networks and on six real ones (EPL-2.0, DLR; MIT, LuST by
      Codeca et al.; roads ODbL, OpenStreetMap contributors)
    hold_out: 0.02
    sampling: {every_s: 1.5, still_share: 0.06, moving_share: 0.85}
    augmentation: {no_lanes: 0.3}
  plain:  # the first episodes of `simulation`
    share: 0
    simulate:
      - {episodes: 48, seed: 1, detours: 0}
      - {episodes: 12, seed: 2, detours: 0, networks: ["road_networks/*/*.net.xml*"]}
    hold_out: 0.02
    sampling: {every_s: 1.5, still_share: 0.06, moving_share: 0.85}
    augmentation: {no_lanes: 0.3}
  unseen:
    share: 0
    simulate:
      - {episodes: 14, seed: 5, drives: 5}
    credit: Further SUMO traffic, with shifted maps and faulty trackers, for the router and the calibration
  ngsim:
    share: 0.02
    inputs: [ngsim/train]
    credit: NGSIM (CC BY-SA; US FHWA, converted by TU Munich, Althoff et al.; roads ODbL)
    hold_out: 0
    sampling: {every_s: 0.5, min_future_s: 2.0, still_share: 0.5}
    augmentation: {scale: 0.2}
parts:
  transformer:
    schedule: {steps: 5000, batch: 192, learning_rate: 0.0012, weight_decay: 0.1}
    branches: {steps: 200, batch: 192, learning_rate: 0.0003}
  castnet_cn:
    schedule: {steps: 1800, batch: 192, learning_rate: 0.002, weight_decay: 0.1}
    branches: {steps: 60, batch: 192, learning_rate: 0.0003}
  castnet_t:
    schedule: {steps: 2000, batch: 192, learning_rate: 0.002, weight_decay: 0.1}
    branches: {steps: 60, batch: 192, learning_rate: 0.0003}
  contextvae:
    shares: {nuscenes: 0.7, argoverse1: 0.1, plain: 0.18, ngsim: 0.02}
    schedule: {steps: 4000, batch: 192, learning_rate: 0.002, weight_decay: 0.1}
  gate:
    schedule: {steps: 500, batch: 256, learning_rate: 0.003}
  camera:
    config: {encoder: attention, lstm: true, pooling: attention}
    stills: [camera/bdd100k, camera/camvid]
    credit: >-
      BDD100K stills (non-commercial; UC Berkeley, Yu et al. 2020) and CamVid (CC BY-NC 4.0;
      Brostow et al. 2009), for the camera head
    schedule: {steps: 150, batch: 64, learning_rate: 0.004, weight_decay: 0.3}
  caspnet:
    scenes:
      nuscenes: {share: 0.72, every_s: 0.5, min_future_s: 6.0, poses: 2}
      simulation: {share: 0.28, first: 14, every_s: 1.0, min_future_s: 6.0, sensors: true}
    schedule: {steps: 3000, batch: 16, learning_rate: 0.002, weight_decay: 0.1}
  router:
    drives:
      nuscenes: {share: 0.6, held_out: true, plays: 8, corrupt: 0.35, clock_spread: 0.1}
      argoverse1: {share: 0.1, held_out: true, corrupt: 0.3}
      unseen: {share: 0.3, corrupt: 0.5, clock_spread: 0.3}
    schedule: {steps: 500, batch: 512, learning_rate: 0.001, weight_decay: 0.1}
  calibration:
    drives:
      nuscenes: {share: 0.7, held_out: true, plays: 2, corrupt: 0.2}
      unseen: {share: 0.3, first: 10, corrupt: 0.3}
    schedule: {steps: 600, batch: 1024, learning_rate: 0.03}
