"""The tracker behind `balanced` and `best`: SAM 2.1 on small crops of keyframes, with motion to fill in the rest."""
