"""Sequential adjustment: observations come and go, and the factor follows them along one path of its tree.

adjustment → state → triangle (kernels), anew, recursion
               ↑ rows
     linear | block (estimates, photos → geometry → register → measurements, ledger)
"""

from bundle.sequential.adjustment import Sequential

__all__ = ["Sequential"]
