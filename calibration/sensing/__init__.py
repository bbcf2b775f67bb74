"""From camera frames to wavefronts and beam sizes."""
