"""The controller: scale, solve, check, choose the steps, and play the plan out."""
