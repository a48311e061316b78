"""Vortex shedding behind a cylinder: a flow that chooses its own period.

Run `python demos/cylinder_wake.py [FOLDER [MESH_SIZE]]`, alone or under mpirun.
"""

import sys

import numpy as np

import fem_meanres as fm

out = sys.argv[1] if len(sys.argv) > 1 else "build/cylinder-wake"
size = float(sys.argv[2]) if len(sys.argv) > 2 else 1.0

# The case marches the steady flow's unstable mode until it saturates, then solves for the orbit.
wake = fm.solve("cylinder-wake", {"mesh.size": size}, out=out)
lin = wake.linearise(harmonics=3)
lines = [f"Strouhal number: {wake.flow.omega / (2 * np.pi):.4f}"]

# A shift in time leaves an orbit an orbit, so one Floquet exponent is zero but for truncation.
spectrum = fm.floquet(lin, harmonics=3, count=1, shifts=0.03)
lines.append(f"exponent of the phase mode: {spectrum.values[spectrum.neutral].real:.4f}")

# That mode makes ω₀ a pole of the mean resolvent. A discount, or removing the mode, gets round it.
for name, options in {
    "discounted": {"discount": 0.05},
    "no phase mode": {"remove_phase_mode": True},
}.items():
    gain = fm.svd(fm.MeanResolvent(lin, lin.omega, 3, **options)).gains[0]
    lines.append(f"mean resolvent gain at ω₀, {name}: {gain:.2f}")

gain = fm.svd(fm.MeanFlowResolvent(lin, lin.omega, discount=0.05)).gains[0]
lines.append(f"mean-flow gain at ω₀, discounted: {gain:.2f}")
if lin.comm.rank == 0:
    print(*lines, sep="\n")
