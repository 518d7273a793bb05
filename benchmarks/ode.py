"""What Lorenz-63 costs as a differential equation, beside a hand-written integrator of the same accuracy.

The hand-written one is the classical Runge-Kutta method in NumPy. It gets the fewest substeps that make it as
accurate as ours; further rows give both the same, fixed substeps. It adds its noise at the end or, on
particles, also after each substep, as ours does.
"""

import argparse
import warnings
from functools import partial

import bench
import numpy as np
from scipy.integrate import solve_ivp

from comparisons import simulate
from cphd import FunctionMotion, Model, TrackingWarning
from cphd.models.compiled import compile_model

SCENARIO = bench.scenario("lorenz")
FIXED_SUBSTEPS = 10


def runge_kutta(states, dt, *, derivative, substeps):
    step = dt / substeps
    for _ in range(substeps):
        first = derivative(states)
        second = derivative(states + step / 2 * first)
        third = derivative(states + step / 2 * second)
        fourth = derivative(states + step * third)
        states = states + step / 6 * (first + 2 * second + 2 * third + fourth)
    return states


def noisy_runge_kutta(states, dt, rng, *, derivative, substeps):
    deviation = SCENARIO.model.motion.diffusion_std * (dt / substeps) ** 0.5
    for _ in range(substeps):
        states = runge_kutta(states, dt / substeps, derivative=derivative, substeps=1)
        states = states + deviation * rng.standard_normal(states.shape)
    return states


def hand_written(model: Model, substeps: int, *, along_the_way: bool = False) -> Model:
    keys = {"derivative": model.motion.derivative.__wrapped__, "substeps": substeps}
    motion = FunctionMotion(
        function=partial(runge_kutta, **keys),
        sampler=partial(noisy_runge_kutta, **keys) if along_the_way else None,
        columns=model.state_columns,
        noise_std=model.motion.diffusion_std * model.time.step**0.5,
        survival_probability=model.motion.survival_probability,
    )
    return model.replace({"motion": motion})


def error_of(model: Model, states: np.ndarray) -> float:
    """The largest, over one step from each of these states."""

    def slope(_, state):
        return SCENARIO.model.motion.derivative(state[None])[0]

    span = (0, model.time.step)
    exact = [solve_ivp(slope, span, state, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1] for state in states]
    mean = compile_model(model).one_step.survivor.mean
    return float(np.abs(mean(states) - exact).max())


def milliseconds(backend: str, models: list[Model], scenes: list) -> np.ndarray:
    """Per scan, of the filter and the tracks, (models, 2). Models take turns, as the host's speed drifts."""
    seconds = np.zeros((len(models), 2))
    for model in models:
        bench.make_filter(backend, model).run(scenes[0].scans.points[:3]).tracks()  # loads the kernels
    for scene in scenes:
        for row, model in enumerate(models):
            result, filtering = bench.timed(bench.make_filter(backend, model).run, scene.scans)
            _, tracking = bench.timed(result.tracks)
            seconds[row] += filtering, tracking
    return 1000 * seconds / sum(len(scene.scans.times) for scene in scenes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--scans", type=int, default=60)
    options = parser.parse_args()
    warnings.simplefilter("ignore", TrackingWarning)
    world = SCENARIO.with_model(
        SCENARIO.model.replace({"time.end": options.scans * SCENARIO.model.time.step})
    )
    scenes = [simulate(world, rng=seed) for seed in range(options.runs)]
    states = np.concatenate(scenes[0].truth_states)[::3]
    chosen = SCENARIO.model
    error = error_of(chosen, states)
    substeps = next(
        count for count in range(1, 200) if error_of(hand_written(chosen, count), states) <= error
    )
    fixed = chosen.replace({"motion.substeps": FIXED_SUBSTEPS})
    rows = []
    for label, model, count in (("chosen", chosen, substeps), ("given", fixed, FIXED_SUBSTEPS)):
        for backend, along_the_way in (("gm", False), ("smc", False), ("smc", True)):
            peer = hand_written(model, count, along_the_way=along_the_way)
            ours, theirs = milliseconds(backend, [model, peer], scenes)
            cells = [f"{a:.1f} / {b:.1f} = {a / b:.2f}" for a, b in zip(ours, theirs, strict=True)]
            noise = "along the way" if along_the_way else "at the end"
            rows.append([label, f"{count}", noise, backend, *cells])
    bench.print_table(["our substeps", "its substeps", "its noise", "backend", "filter", "tracks"], rows)
