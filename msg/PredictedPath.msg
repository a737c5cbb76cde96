# One possible future. Point i, counted from 0, is (i + 1) * time_step after the message's stamp.
float64 probability
float64 time_step     # s
float64[] x           # m
float64[] y           # m
float64[] covariance  # xx, xy and yy of each point in turn, m^2
