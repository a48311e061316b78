"""A short channel with a slot, a body force and sensors, for the tests of control."""

from rectangles import OUTFLOW, UNCHECKED, WALL, case_on, inlet, rectangle

BUMP = "exp(-8*((x - 0.6)^2 + (y - 0.4)^2))"
PULSED = {"inflow.omega": 3, "inflow.amplitude": 0.6, "base_flow.harmonics": 4}


def channel(mach=0, cells=(6, 3), **sections):
    wall = WALL | {"temperature": 1} if mach else WALL
    entry = inlet("4*y*(1 - y)", 0, **{"temperature": "1 + 0.1*cos(omega*t)"} if mach else {})
    case = case_on(
        rectangle(*cells, (0, 2, 0, 1)), entry, OUTFLOW, wall, wall, mach=mach, reynolds=20
    )
    case["elements"] = {"grad_div": 0.05}  # its default would follow the drive's speed
    case["sponge"] = {"region": "back", "viscosity": 0.02, "relaxation": 2}
    case["actuators"] = {
        "slot": {"boundary": "bottom", "velocity": [0, "exp(-((x - 0.7)/0.25)^2)"]},
        "push": {"force": [BUMP, f"0.5*{BUMP}"]},
    }
    case["sensors"] = {
        "probe": {"point": [1.1, 0.4], "quantity": "velocity_y"},
        "drag": {"boundary": "bottom", "quantity": "force_x"},
    }
    if mach:
        case["actuators"]["jet"] = {"boundary": "left", "velocity": ["y*(1 - y)", "y*(1 - y)"]}
        case["actuators"]["heater"] = {"heat": BUMP}
        case["sensors"]["warmth"] = {"region": "back", "quantity": "temperature"}
    case["analysis"] = {"kinds": ["transfer"], "omegas": [1.2]}
    case["analysis"] |= {key.removeprefix("analysis."): value for key, value in UNCHECKED.items()}
    return case | sections
