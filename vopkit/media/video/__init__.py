"""Reading video: probing, the frame index, exact seeking, motion vectors and shots."""
