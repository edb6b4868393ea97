"""The subproblem of each Newton step: minimize a quadratic model plus the penalty."""
