"""Manoeuvre decisions after DST-CAN: occupancy map, network and safety check."""
