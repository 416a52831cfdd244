"""A house with floor heating and one thermometer follows a day and night schedule, with a weather forecast.

The floor takes hours to warm up and to cool down, so it pays to act early. The same controller runs three
times: knowing only the present, then also the schedule ahead, then also the forecast. The true house is
leakier than the model, its people give off heat, and the thermometer is noisy and misses samples.
`OutputFeedback` estimates the floor, the walls and the heat that the model lacks.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import flexmpc_casadi as fm

DT, STEPS, HORIZON = 0.5, 192, 24  # hours; four days; twelve hours ahead
CAPACITIES = np.array([1.0, 15.0, 4.0])  # kWh/K: air with furniture, walls, floor
AIR_TO_WALLS, AIR_TO_FLOOR, AIR_TO_OUTSIDE, WALLS_TO_OUTSIDE = 0.6, 1.0, 0.08, 0.1  # kW/K
SUN_SHARES = np.array([0.4, 0.2, 0.4])  # where the sun through the windows ends up
TRUE_LEAKINESS, MAX_HEAT = 1.2, 12.0  # a factor on the losses to the outside; kW
DAY, NIGHT, COMFORT_MARGIN = 21.0, 18.0, 0.5  # °C, °C, K
THERMOMETER_NOISE, MISSING_SHARE = 0.05, 0.1  # K; share of the samples
START, START_HEAT = [19.0, 16.5, 22.0], 3.0  # °C, kW

HOURS = DT * np.arange(STEPS + HORIZON + 1)
CLOCK = HOURS % 24
SCHEDULE = np.where((CLOCK >= 7) & (CLOCK < 22), DAY, NIGHT)
COMFORT = SCHEDULE - COMFORT_MARGIN
PEOPLE = np.where((CLOCK >= 17) & (CLOCK < 22), 0.5, 0.2)  # kW


def weather(hours, cold_mean, clear_sun):
    """Outdoor temperature (°C) and sun (kW). It turns cold after two days; every other day is clear."""
    outdoors = np.interp(hours, [48, 54], [4, cold_mean]) + 3 * np.cos(2 * np.pi * (hours - 15) / 24)
    daylight = np.maximum(0, np.cos(2 * np.pi * (hours - 12.5) / 24) - 0.5) / 0.5
    return np.c_[outdoors, daylight * np.where(hours // 24 % 2, clear_sun, 0.5)]


WEATHER, FORECAST = weather(HOURS, cold_mean=-4, clear_sun=5), weather(HOURS, cold_mean=-3, clear_sun=4.5)


def house(leakiness=1.0):
    """A, B and E per hour. The states are air, walls and floor; d is the outdoor temperature and the sun."""
    losses = leakiness * np.array([AIR_TO_OUTSIDE, WALLS_TO_OUTSIDE, 0])
    exchange = [
        [-AIR_TO_WALLS - AIR_TO_FLOOR, AIR_TO_WALLS, AIR_TO_FLOOR],
        [AIR_TO_WALLS, -AIR_TO_WALLS, 0],
        [AIR_TO_FLOOR, 0, -AIR_TO_FLOOR],
    ]
    per_capacity = np.diag(1 / CAPACITIES)
    A, B = per_capacity @ (exchange - np.diag(losses)), per_capacity @ [0, 0, 1]
    return A, B, per_capacity @ np.c_[losses, SUN_SHARES]


def main():
    A, B, E = house()
    model = fm.LinearSystem.from_continuous(A, B, DT, C=[1, 0, 0], E=E)
    cost = fm.Cost(output=1, input_rate=0.02)
    # The comfort bound is a table with a row per step. It is soft, since it jumps and the air cannot.
    limits = fm.Constraints(u_min=0, u_max=MAX_HEAT, y_min=COMFORT[:, None], soft=20)
    mpc = fm.FlexMPC(model, cost, fm.design_weights(model, order=HORIZON, cost=cost), HORIZON, limits)

    rng = np.random.default_rng(0)
    noise = rng.normal(0, THERMOMETER_NOISE, STEPS)
    noise[rng.random(STEPS) < MISSING_SHARE] = np.nan
    results = {
        "present only": simulate(mpc, noise, knows_schedule=False, knows_forecast=False),
        "schedule ahead": simulate(mpc, noise, knows_schedule=True, knows_forecast=False),
        "schedule and forecast": simulate(mpc, noise, knows_schedule=True, knows_forecast=True),
    }
    return results, plot(results)


def simulate(mpc, noise, knows_schedule, knows_forecast):
    A, B, E = house(TRUE_LEAKINESS)
    people_warm_the_air = [1 / CAPACITIES[0], 0, 0]
    plant = fm.LinearSystem.from_continuous(A, B, DT, E=np.c_[E, people_warm_the_air])
    loop = fm.OutputFeedback(mpc)
    loop.reset(u_prev=START_HEAT)
    schedule = fm.Trajectory(SCHEDULE)
    mpc.update(y_min=COMFORT[:, None])
    states, heat, readings = [np.array(START)], [], []
    for k in range(STEPS):
        if not knows_schedule and (k == 0 or COMFORT[k] != COMFORT[k - 1]):
            # A flat table, since a plain number would need another compiled solver.
            mpc.update(y_min=np.full((len(HOURS), 1), COMFORT[k]))
        y_ref = schedule if knows_schedule else SCHEDULE[k]
        # The present weather is measured in every case. Without a forecast it is taken to last.
        d = np.r_[WEATHER[[k]], FORECAST[k + 1 :]] if knows_forecast else WEATHER[k]
        readings.append(states[-1][0] + noise[k])
        heat.append(loop.step(readings[-1], y_ref, d=d))
        states.append(plant.A @ states[-1] + plant.B @ heat[-1] + plant.E @ np.r_[WEATHER[k], PEOPLE[k]])
    states, heat = np.array(states), np.ravel(heat)
    air = states[:STEPS, 0]
    return {
        "states": states,
        "heat": heat,
        "readings": np.array(readings),
        "too_cold": DT * np.maximum(0, COMFORT[:STEPS] - air).sum(),
        # Above the day's set-point only: a house that cools slowly at night troubles no one.
        "too_warm": DT * np.maximum(0, air - DAY - COMFORT_MARGIN).sum(),
        "energy": DT * heat.sum(),
    }


def plot(results):
    figure = plt.figure(figsize=(10, 8), layout="constrained")
    air, heater, outside = figure.subplots(3, sharex=True, height_ratios=[3, 2, 1.5])
    hours = HOURS[:STEPS]
    for (name, run), colour in zip(results.items(), ["0.6", "C1", "C0"], strict=True):
        air.plot(hours, run["states"][:STEPS, 0], color=colour, label=name)
        heater.step(hours, run["heat"], where="post", color=colour)
    air.step(hours, SCHEDULE[:STEPS], "k--", where="post", linewidth=1, label="schedule")
    air.step(hours, COMFORT[:STEPS], "k:", where="post", linewidth=1, label="comfort bound")
    air.set(ylabel="air (°C)", title="Floor heating: what it gains to look ahead")
    heater.axhline(MAX_HEAT, color="k", linestyle=":", linewidth=1)
    heater.set(ylabel="heater (kW)")
    outside.set_prop_cycle(color=["tab:green", "tab:red"])
    outside.plot(hours, WEATHER[:STEPS], label=["outdoors (°C)", "sun (kW)"])
    outside.plot(hours, FORECAST[:STEPS], ":")
    outside.set(
        xlabel="time (h)", ylabel="weather\n(dotted: forecast)", xticks=np.arange(0, DT * STEPS + 1, 12)
    )
    for axes in (air, outside):
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


if __name__ == "__main__":
    results, figure = main()
    for name, run in results.items():
        print(
            f"{name:>21}: {run['too_cold']:4.1f} K h too cold, {run['too_warm']:4.1f} K h too warm, "
            f"{run['energy']:.0f} kWh"
        )
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1])
    else:
        plt.show()
