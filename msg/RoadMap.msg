# A whole map, which replaces the one before it. Any part may be empty.
std_msgs/Header header
string geojson                        # lanes, areas and dividers, as in a map.geojson file
nav_msgs/OccupancyGrid drivable       # 0 where vehicles may drive
nav_msgs/OccupancyGrid road_dividers  # 100 on a line; on the same grid as drivable
nav_msgs/OccupancyGrid lane_dividers
