"""Records of videos and jobs, and their files."""
