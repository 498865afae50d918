"""The order in which the logit kernels return an ``Evaluation``'s matrices.

A caller asks for the first few. This module needs no compiler.
"""

MATRICES = ("metric", "information", "hessian", "outer", "ruled_out")
METRIC, INFORMATION, HESSIAN, OUTER, RULED_OUT = range(len(MATRICES))
