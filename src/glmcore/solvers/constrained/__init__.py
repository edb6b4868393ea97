"""Optima on the edge of a link's domain, found by the method of multipliers.

With the identity link, the loss of a Poisson row with y = 0 falls all the way to a mean of zero,
and is undefined beyond it. Steps jam against that edge, and the optimum may lie on it. There the
gradient does not vanish: it is balanced by a Lagrange multiplier for each row on the edge.
"""
