TrackedObject object   # with the heading, velocity and size that the prediction used
PredictedPath[] paths  # likeliest first; the probabilities sum to 1
