# Adds a camera head to a bundle, fitted on your own bags and labelled by their tracks and map:
#   castnet train BAG... --recipe camera --out DIR
start: open
parts:
  camera:
    config: {encoder: attention, lstm: true, pooling: attention}
    schedule: {steps: 150, batch: 32, learning_rate: 0.004, weight_decay: 0.3}
