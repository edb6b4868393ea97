"""Where each step's quadratic model gets its Hessian.

Only the gradient has to be exact: any positive definite matrix leads to the same optimum. `exact`
is the plain method, and the others are shortcuts.
"""
