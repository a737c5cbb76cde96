# Who predicted each object of a frame, and how unusual its situation is.
std_msgs/Header header
string[] experts
string[] ids             # as in PredictedObjects; a UUID as 32 hex digits
float32[] weights        # for each object in turn, one for each expert. They sum to 1, and 0 means not used
float32[] unfamiliarity  # the share of the training scenes that are less unusual; NaN without the router
