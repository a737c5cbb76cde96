# One road user, in the fixed frame of the message that holds it.

uint8 UNKNOWN=0
uint8 CAR=1
uint8 TRUCK=2
uint8 BUS=3
uint8 TRAILER=4
uint8 MOTORCYCLE=5
uint8 BICYCLE=6
uint8 PEDESTRIAN=7

string id                       # the same for as long as the object is tracked
uint8 label
bool is_ego
bool has_yaw                    # if false, the heading is estimated from the motion
bool has_velocity               # if false, the velocity is estimated from the positions
geometry_msgs/Point position    # of the centre, m
geometry_msgs/Vector3 velocity  # in the fixed frame, m/s
float64 yaw                     # rad, anticlockwise from x
float64 length                  # m; 0 if unknown
float64 width                   # m; 0 if unknown
