"""What an opened layer holds: a `GriddedVariable` for each band or NetCDF variable, or else `Features`."""
