# All that a tracker sees at one instant. The frame must be fixed to the ground, such as map or odom.
std_msgs/Header header
TrackedObject[] objects
