"""The wake's gains against frequency and spanwise wavenumber, just below the onset of mode A.

mpirun -n 2 python demos/spanwise_wake.py [FOLDER]
"""

import logging
import sys

import fem_meanres as fm

logging.basicConfig(level=logging.WARNING, format="%(message)s")
logging.getLogger("fem_meanres").setLevel(logging.INFO)

settings = {
    "flow.reynolds": 180,
    "mesh.size": 1.3,
    "mesh.parameters.downstream": 30,
    "analysis": {
        "kinds": ["mean-flow", "mean"],
        "spanwise": [0.4, 1.0, 1.6, 2.2, 2.8],
        "omega_ratios": [0, 0.25, 0.5, 0.75, 1],
        "harmonics": 4,
        "errors": False,  # they would take several times as long
        "stability": False,
    },
}
out = sys.argv[1] if len(sys.argv) > 1 else "build/spanwise-wake"
fm.run("cylinder-wake", out, settings)  # figures/map.png has both resolvents
