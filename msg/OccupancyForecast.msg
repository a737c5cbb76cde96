# The chance that each cell is taken, by class and time. Only cells with a chance of 1 % or more are listed.
std_msgs/Header header

geometry_msgs/Pose origin  # the outer corner of row 0, column 0. Rows run along its x-axis, columns along its y-axis
float32 cell_size          # m
float32 time_step          # s; step i, counted from 0, is (i + 1) * time_step after the stamp
uint32 steps
uint32 rows
uint32 columns
string[] layers            # ego, vehicle, cyclist, pedestrian

uint32[] cells             # ((layer * steps + step) * rows + row) * columns + column, rising
uint8[] percent            # for each of the cells

# Four values for each of the cells, along rows and then columns: the offset of the occupant's centre
# within the cell, in cm, and its velocity, in steps of 0.5 m/s. They are the scene decoder's, and
# empty without it.
int8[] motion
