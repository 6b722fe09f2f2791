"""The workloads, as NumPy arrays that every contender starts from."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from . import applications, continuous, jacobians, noise, scenarios

TOL = 1e-10


@dataclass(frozen=True)
class Workload:
    """One drive, one jump and one bath, with n = w² and the loss ‖ρ(T) − target‖²."""

    hamiltonian: np.ndarray
    drive: np.ndarray
    lowering: np.ndarray
    """The jump. The bath is this operator and its adjoint."""
    initial: np.ndarray
    target: np.ndarray
    u: np.ndarray
    """Shaped (M,), or (lanes, M) for a batch."""
    w: np.ndarray
    duration: float = 5.0
    solve: bool = False
    """Whether to optimise to `TOL`, or to take one value and gradient."""
    banded: bool = True
    synchronous: bool = False
    """Whether JAX computes in the calling thread, which is not its default."""
    more_drives: tuple[np.ndarray, ...] = ()
    """With these, u has a last axis of drives."""
    more_jumps: tuple[np.ndarray, ...] = ()

    @property
    def levels(self) -> int:
        return len(self.hamiltonian)

    @property
    def segments(self) -> int:
        return self.w.shape[-1]

    @property
    def batched(self) -> bool:
        return self.w.ndim == 2

    def superoperators(self) -> list:
        """Sparse L₀, each L_u and L_n on column-stacked states."""
        down, up = dissipator(self.lowering), dissipator(self.lowering.conj().T)
        drift = commutator(self.hamiltonian) + sum(map(dissipator, self.more_jumps), down)
        return [drift, *map(commutator, (self.drive, *self.more_drives)), down + up]


def commutator(hamiltonian: np.ndarray) -> csr_array:
    one = eye_array(hamiltonian.shape[0])
    return csr_array(-1j * (kron(one, csr_array(hamiltonian)) - kron(csr_array(hamiltonian.T), one)))


def dissipator(jump: np.ndarray) -> csr_array:
    one, rate, jump = eye_array(len(jump)), csr_array(jump.conj().T @ jump), csr_array(jump)
    return csr_array(kron(jump.conj(), jump) - (kron(one, rate) + kron(rate.T, one)) / 2)


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(2, *shape))


def ladder(levels: int, *shape: int) -> Workload:
    k = np.arange(levels)
    a, populations = np.diag(np.sqrt(k[1:]), 1), 0.5**k
    energies = k - 0.025 * k * (k - 1) / max(1, levels / 8)
    states = np.diag(1.0 * (k == 0)), np.diag(populations / populations.sum())
    return Workload(np.diag(energies), 0.1 * (a + a.T), 0.1 * a, *states, *_noise(*shape or (100,)))


def dense(levels: int) -> Workload:
    """The ladder's operators replaced by dense random ones of the same norms."""
    work, rng = ladder(levels), np.random.default_rng(1)

    def like(operator: np.ndarray, hermitian: bool) -> np.ndarray:
        matrix = rng.normal(size=operator.shape) + 1j * rng.normal(size=operator.shape)
        matrix = matrix + matrix.conj().T if hermitian else matrix
        return matrix * np.linalg.norm(operator, 2) / np.linalg.norm(matrix, 2)

    return replace(
        work,
        hamiltonian=like(work.hamiltonian, True) / 2,  # a spectrum of the same width
        drive=like(work.drive, True),
        lowering=like(work.lowering, False),
        banded=False,
    )


def qubit(*shape: int) -> Workload:
    """The paper's first example: ω = 1, μ = 0.1 and γ = 0.01."""
    return replace(ladder(2, *shape), initial=np.diag([0.0, 1.0]), target=np.diag([0.75, 0.25]))


def two_levels(*shape: int) -> Workload:
    """The qubit with a second drive and dephasing, which `Qubit` cannot state."""
    work, second = qubit(*shape), np.random.default_rng(1).normal(size=shape)
    return replace(
        work,
        u=np.stack([work.u, second], -1),
        more_drives=(0.1 * applications.Y,),
        more_jumps=(0.05 * applications.Z,),
    )


def solve(*lanes: int) -> Workload:
    t = np.arange(100) / 100
    guess = np.array([np.sin(2 * np.pi * t), np.exp(-4 * (t - 0.5) ** 2)])
    u, w = guess[:, None] + 0.3 * _noise(*lanes, 100) if lanes else guess
    return replace(qubit(), u=u, w=w, solve=True)


WORKLOADS = {
    "qubit": qubit,
    "qubit-sync": lambda: replace(qubit(), synchronous=True),
    "qubit-batch": lambda: qubit(1024, 100),
    "qubit-long": lambda: replace(qubit(1024, 100), duration=500.0),
    **{f"ladder-{levels}": lambda levels=levels: ladder(levels) for levels in (4, 8, 16, 32)},
    **{f"dense-{levels}": lambda levels=levels: dense(levels) for levels in (4, 8, 16, 32)},
    "gate-open": applications.transmons,
    "gate-closed": applications.fourier_gate,
    "ket-60": applications.cat_state,
    "ket-1024": applications.ghz_state,
    "resonator": applications.resonator,
    "resonator-step": lambda: scenarios.Descent([applications.resonator()], 1),
    "readout": scenarios.readout,
    "smooth": continuous.smooth,
    "lab-frame": continuous.lab_frame,
    **{f"noise-{count}": lambda count=count: noise.dephased_qubits(count) for count in (1, 2)},
    "gate-open-steps": lambda: scenarios.Descent([applications.transmons()], 3),
    "ensemble-steps": scenarios.robust_gate,
    "large-sample": scenarios.large_sample,
    "coefficient": scenarios.kerr_oscillators,
    "coefficient-fit": lambda: scenarios.kerr_oscillators(learns_detunings=True),
    "two-level-batch": lambda: two_levels(1024, 100),
    **{f"ladder-batch-{levels}": lambda levels=levels: ladder(levels, 1024, 100) for levels in (4, 8)},
    "jacobian": lambda: jacobians.transmon(3),
    "jacobian-2": lambda: jacobians.transmon(2),
    "sweep": lambda: solve(4096),
    "solve": solve,
    "solve-batch": lambda: solve(1024),
    **{f"qubit, M = {m:,}": lambda m=m: qubit(m) for m in (1000, 10_000, 100_000)},
    "qubit-batch, M = 1,000": lambda: qubit(1024, 1000),
    "qubit-batch, 10,240 lanes": lambda: qubit(10_240, 100),
    **{f"ladder-{n}, M = 1,000": lambda n=n: ladder(n, 1000) for n in (4, 8, 16, 32, 64)},
    "gate-open, M = 2,000": lambda: applications.transmons(segments=2000),
    "ket-1024, 14 spins": lambda: applications.ghz_state(14),
    "ladder-8, 10 lanes": lambda: ladder(8, 10, 100),
    **{f"solve-batch, {lanes:,} lanes": lambda lanes=lanes: solve(lanes) for lanes in (10_240, 100_000)},
}

# Yardsticks that do other work than the workload that they stand beside.
STAND_INS = {
    ("two-level-batch", "ingrape's Qubit"): WORKLOADS["qubit-batch"],
    ("resonator-step", "dynamiqs"): WORKLOADS["resonator"],
    ("large-sample", "the calm batch"): lambda: scenarios.large_sample(None),
    ("coefficient", "one more drive"): lambda: scenarios.kerr_oscillators(as_drive=True),
    ("coefficient-fit", "one more drive"): lambda: scenarios.kerr_oscillators(
        as_drive=True, learns_detunings=True
    ),
}


def work_of(workload: str, contender: str) -> Any:
    return STAND_INS.get((workload, contender), WORKLOADS[workload])()
