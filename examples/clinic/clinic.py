"""A day at a walk-in clinic, in SimPy: reception, a nurse, a doctor, and for some a test."""

import numpy as np
import simpy

OPEN_MINUTES = 480
TODAY = {
    "arrivals": 12,  # patients an hour
    "clerks": 1,
    "nurses": 2,
    "doctors": 3,
    "technicians": 1,
    "reception": 2.0,  # mean minutes, like the next three
    "triage": 6.0,
    "consultation": 13.0,
    "test": 6.0,
    "tested": 0.2,  # the share of the patients
    "walk": 1.0,  # minutes between two rooms
    "order": "first come",
}
WAGES = {"clerks": 25, "nurses": 40, "doctors": 110, "technicians": 35}


def simulate(x, rng):
    """The mean minutes that a patient spends there, and the hourly cost of staff and waiting."""
    clinic, clock, stays = TODAY | x, simpy.Environment(), []
    staff = {name: simpy.PriorityResource(clock, clinic[name]) for name in WAGES}
    means = np.array([clinic[name] for name in ("reception", "triage", "consultation", "test")])

    def patient(arrival, minutes, is_tested):
        yield clock.timeout(arrival)
        for name, duration in list(zip(staff, minutes, strict=True))[: 3 + is_tested]:
            priority = duration if clinic["order"] == "shortest first" else 0
            with staff[name].request(priority) as turn:
                yield turn
                yield clock.timeout(duration)
            yield clock.timeout(clinic["walk"])
        stays.append(clock.now - arrival)

    # A patient draws the same numbers at every setting, so settings are compared on the same day.
    arrival = 0.0
    while (arrival := arrival + rng.exponential(60 / clinic["arrivals"])) < OPEN_MINUTES:
        minutes = means * rng.gamma(3, 1 / 3, 4)
        clock.process(patient(arrival, minutes, rng.random() < clinic["tested"]))
    clock.run()
    wages = sum(wage * clinic[name] for name, wage in WAGES.items())
    return {"stay": np.mean(stays), "cost": wages + 0.5 * clinic["arrivals"] * np.mean(stays)}
