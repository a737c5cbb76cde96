# Trains the default predictor further on your own recordings, with a camera head if they hold pictures:
#   castnet train INPUT... --out DIR
start: open
parts:
  transformer:
    schedule: {steps: 400, batch: 128, learning_rate: 0.0003, weight_decay: 0.0}
    branches: {steps: 60, batch: 128, learning_rate: 0.0002}
  gate:
    config: {encoder: attention, lstm: true, pooling: attention}
    schedule: {steps: 200, batch: 128, learning_rate: 0.002}
  camera:
    config: {encoder: attention, lstm: true, pooling: attention}
    schedule: {steps: 150, batch: 32, learning_rate: 0.004, weight_decay: 0.3}
