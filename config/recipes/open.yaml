# The default bundle. Paths are relative to the folder that --data names.
terms: >-
  Any use. Trained on simulation and on NGSIM alone. Credit the sources below when you pass it on.
data:
  simulation:
    share: 0.95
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
  detours:  # with the manoeuvres that real recordings showed to be missing
    share: 0
    simulate:
      - {episodes: 60, seed: 3, kinds: [town, suburb, town, town, suburb, roundabout]}
      - {episodes: 18, seed: 4, networks: ["road_networks/*/*.net.xml*"]}
    credit: Further SUMO traffic of the same kinds, with vehicles that pull out, pull over or halt
    hold_out: 0.02
    sampling: {every_s: 1.0, still_share: 0.08}
    augmentation: {no_lanes: 0.2, map_shift_m: 0.35}
  unseen:  # no expert is trained on this, so that the router and the calibration meet their real errors
    share: 0
    simulate:
      - {episodes: 40, seed: 5, drives: 5}
      - {episodes: 12, seed: 6, drives: 5, networks: ["road_networks/*/*.net.xml*"]}
    credit: Further SUMO traffic, with shifted maps and faulty trackers, for the router and the calibration
  motorways:
    share: 0
    simulate:
      - {episodes: 36, seed: 7, drives: 3, kinds: [motorway, jam]}
    credit: SUMO motorways from light to jammed, for the manoeuvre decisions
  ngsim:
    share: 0.05
    inputs: [ngsim/train]
    credit: NGSIM (CC BY-SA; US FHWA, converted by TU Munich, Althoff et al.; roads ODbL)
    hold_out: 0
    sampling: {every_s: 0.5, min_future_s: 2.0, still_share: 0.5}
    augmentation: {scale: 0.2}
parts:
  transformer:
    config: {width: 96, depth: 2}
    schedule: {steps: 9000, batch: 192, learning_rate: 0.002}
    finish: {steps: 3500, batch: 192, learning_rate: 0.0012}
    finish_shares: {simulation: 0.35, detours: 0.6}
    branches: {steps: 200, batch: 192, learning_rate: 0.0003}
  castnet_cn:
    config: {head: mtp, split: block3, widths: [16, 32, 48, 64], kernel: 3, hidden: 160, paths: 16}
    schedule: {steps: 2000, batch: 192, learning_rate: 0.003}
    branches: {steps: 60, batch: 192, learning_rate: 0.0003}
  castnet_t:
    config: {width: 96, latents: 12, hidden: 32}
    schedule: {steps: 2000, batch: 192, learning_rate: 0.003}
    branches: {steps: 60, batch: 192, learning_rate: 0.0003}
  contextvae:
    config: {width: 128, hidden: 64, latents: 4, samples: 48}
    shares: {plain: 0.4, detours: 0.55, ngsim: 0.05}
    schedule: {steps: 2600, batch: 192, learning_rate: 0.003}
  mnn:
    config: {hidden: 6}
    shares: {plain: 0.5, ngsim: 0.5}
    schedule: {steps: 1500, batch: 192, learning_rate: 0.015}
  gate:
    config: {encoder: attention, lstm: true, pooling: attention}
    schedule: {steps: 800, batch: 256, learning_rate: 0.004}
  caspnet:
    config: {stride: 4, widths: [16, 32, 48], width: 32, agent_width: 24}
    scenes:
      detours: {share: 0.7, first: 40, every_s: 1.0, min_future_s: 6.0, sensors: true}
      simulation: {share: 0.25, first: 14, every_s: 1.0, min_future_s: 6.0, sensors: true}
      ngsim: {share: 0.05, every_s: 1.0, min_future_s: 2.0}
    schedule: {steps: 4000, batch: 16, learning_rate: 0.003}
  untracked:
    config: {stride: 4, width: 32}
    scenes:
      detours: {share: 0.75, first: 40, every_s: 1.0, min_future_s: 6.0, sensors: true}
      simulation: {share: 0.25, first: 14, every_s: 1.0, min_future_s: 6.0, sensors: true}
    schedule: {steps: 1800, batch: 16, learning_rate: 0.005}
  router:
    config: {width: 64}
    drives:
      unseen: {share: 0.85, corrupt: 0.5, clock_spread: 0.3}
      ngsim: {share: 0.15, corrupt: 0.3}
    schedule: {steps: 2500, batch: 512, learning_rate: 0.003, weight_decay: 0.1}
  calibration:
    config: {coverage: 0.965}  # real traffic is harder than simulated
    drives:
      unseen: {share: 0.85, first: 30, corrupt: 0.3, clock_spread: 0.2}
      ngsim: {share: 0.15}
    schedule: {steps: 600, batch: 1024, learning_rate: 0.03}
  dst_can:
    config: {horizon_s: 3, channels: 24}
    drives:
      motorways: {share: 0.7}
      ngsim: {share: 0.3, plays: 2}
    schedule: {steps: 3000, batch: 256, learning_rate: 0.004, weight_decay: 0.05}
