"""What the API shows without running a job: frames, the mask of a prompt, and the results so far."""
