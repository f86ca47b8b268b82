"""Motion between frames: of macroblocks, of single objects, of the camera, and dense optical flow."""
