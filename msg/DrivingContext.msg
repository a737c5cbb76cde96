# The gate's view of the scene.
std_msgs/Header header
string[] names    # every context
float32[] scores  # from 0 to 1, in the order of the names
string[] active   # the contexts whose branches run, best first
bool uses_camera
string reason     # what the gate reads, and why not the camera
