"""With a limited preview the form has no ADC. In its place each edge bounds a convex quadratic of u_0:

    |residual_e + slope_e (u_0 - safe input)|^2 <= target.

Mostly the optimum without them meets them. If not, `first_input` solves for u_0 alone, which is exact as long
as no row is active. Failing that, they join the rows in the interior-point method.
"""
