"""With a limited preview there is no ADC. Instead each possible successor state s bounds a quadratic of u_0:

    g_s = |residual_s + slope_s (u_0 - safe input)|^2 <= target.

Mostly the optimum without these constraints meets them. If not, `first_input` solves for u_0 alone, which is
exact as long as no row is active. Failing that, they join the rows in the interior-point method.
"""
