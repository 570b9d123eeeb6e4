"""Records of strain: their files, the counting of their cycles, and the rows that they give."""
