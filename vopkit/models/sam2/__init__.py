"""SAM 2.1 with the tiny Hiera encoder (Ravi et al. 2024, "SAM 2: Segment Anything in Images and Videos")."""
