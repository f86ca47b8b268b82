"""The binary shape of a VOP, coded in binary alpha blocks (BABs) of 16x16 samples."""
