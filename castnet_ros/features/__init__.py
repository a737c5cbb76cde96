"""Scenes as arrays: polylines, rasters and context signals."""
