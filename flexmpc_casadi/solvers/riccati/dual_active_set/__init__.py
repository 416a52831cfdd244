"""A dual active-set method on factors that are cached between solves. Only compiled code has it.

With the factors of the unconstrained problem, the inputs  u_j = K_j z_j + root_j y_j  turn the cost into
|y|^2 / 2 plus a constant. That is condensing about the optimal feedback, so it suits unstable plants, and
nothing is stored that grows with the horizon squared: a rollout takes y to the rows, and a backward sweep
takes a force on the stages to its gradient in y. The method is in
`native/templates/dual_method.c`.
"""
