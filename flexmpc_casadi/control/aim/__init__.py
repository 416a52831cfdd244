"""What a solve aims at: steady states for outputs, disturbances and rounded set-points."""
