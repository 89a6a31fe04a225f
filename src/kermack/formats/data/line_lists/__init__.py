"""Line lists, which have a row for each patient."""
