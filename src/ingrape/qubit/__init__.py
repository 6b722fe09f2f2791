"""The paper's qubit mathematics, to be read beside it. `docs/corrections.md` lists what differs from print.

The Bloch vector obeys dr/dt = Ar + b. The spectral functions take the paper's û = 2μu/ω and
n̂ = γ(n + ½)/ω, and describe Ā = A/ω. They work elementwise on arrays, under `jit` and `vmap`.
"""

from ._bloch import bloch_equation, scaled_controls, segment_map
from ._spectrum import Case, case, cubic, eigenvalues, jordan_form

__all__ = [
    "Case",
    "bloch_equation",
    "case",
    "cubic",
    "eigenvalues",
    "jordan_form",
    "scaled_controls",
    "segment_map",
]
