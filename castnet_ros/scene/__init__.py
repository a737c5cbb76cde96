"""Plain data and geometry: frames, track history, road map and predictions."""
