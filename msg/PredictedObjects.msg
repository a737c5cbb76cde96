std_msgs/Header header  # that of the tracked objects
PredictedObject[] objects
