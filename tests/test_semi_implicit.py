"""The stepper that keeps its factors."""

import itertools
import re

import numpy as np
import pytest
from actuated import PULSED, channel
from rectangles import WALL, case_on, rectangle
from small_systems import Driven, error, integrate

import fem_meanres as fm


def after(steps, system, q, dt, scheme="semi-implicit"):
    states = fm.trajectory(system, q, dt, scheme=scheme)
    return next(itertools.islice(states, steps - 1, None))


def test_it_converges_at_second_order():
    system, start = Driven(), np.array([0.3, -0.2, 0.5])
    exact = integrate(system.rate, start, [3.0])[0]
    ends = (after(n, system, system.space.take(start), 3 / n) for n in (800, 1600))
    coarse, fine = (error(system.space.gather(end), exact) for end in ends)
    assert coarse / fine == pytest.approx(4, rel=0.15)
    assert fine < 1e-5


def test_each_member_marches_as_it_would_alone():
    system = Driven()
    starts = system.space.take(np.array([[0.3, -0.2, 0.5], [0, 0, 0], [-0.3, 0.2, -0.5]]).T)
    together = after(300, system, starts, 0.01)
    for start, end in zip(starts.T, together.T, strict=True):
        assert end == pytest.approx(after(300, system, start, 0.01), abs=1e-4)


@pytest.mark.parametrize("mach", [0, 0.4])
def test_a_flow_returns_to_its_orbit_after_a_period(mach):
    solution = fm.solve(channel(mach), PULSED)
    start, period = solution.flow.at(0), 2 * np.pi / solution.flow.omega
    swing = np.linalg.norm(start - solution.flow.mean)
    misses = [
        np.linalg.norm(after(60, solution.system, start, period / 60, scheme) - start) / swing
        for scheme in ("semi-implicit", "implicit")
    ]
    assert misses[0] < 0.7 * misses[1] < 1e-2


def test_a_step_that_is_too_long_names_one_that_is_not():
    system = fm.OdeSystem(lambda q, t: 3 * np.sin(t) - q - 10 * q**3, [0.0], omega=1)
    with pytest.raises(fm.ConvergenceError, match=r"0\.4 is too long") as raised:
        after(200, system, system.initial_state(), 0.4)
    advised = float(re.search(r"Use ([\d.]+\d)", str(raised.value))[1])
    end = after(round(20 / advised), system, system.initial_state(), advised)
    assert end == pytest.approx(
        after(2000, system, system.initial_state(), 0.01, "implicit"), abs=1e-2
    )


def test_equations_that_blow_up_are_not_blamed_on_the_step():
    system = fm.OdeSystem(lambda q, t: q**3, [1.0])
    with pytest.raises(fm.ConvergenceError, match="equations blow up"):
        after(200, system, system.initial_state(), 0.05)


def test_an_unstable_variable_is_not_hidden_by_a_large_one():
    def rate(q, t):
        return 1000 * np.sin(t) - q[0], 3 * np.sin(t) - q[1] - 10 * np.tanh(3 * q[1]) ** 3

    system = fm.OdeSystem(rate, [0.0, 0.0], omega=1)
    with pytest.raises(fm.ConvergenceError, match="too long"):
        after(200, system, system.initial_state(), 0.1)


def test_a_fast_decay_and_a_fluid_at_rest_are_no_instability():
    decay = fm.OdeSystem(lambda q, t: -100 * q, [1.0])
    assert abs(after(200, decay, decay.initial_state(), 0.1)).max(initial=0) < 1e-30
    tank = fm.solve(case_on(rectangle(4, 4), WALL, WALL, WALL, WALL), {"force.value": [0, -1]})
    assert after(100, tank.system, tank.flow.mean, 0.1) == pytest.approx(tank.flow.mean, abs=1e-10)
