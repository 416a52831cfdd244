"""Where the state of a solve comes from: the filter, and the plant of a simulation."""
