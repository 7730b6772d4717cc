"""Quality figures, units, calibration and filters: arrays in, arrays out."""
