"""A stand-in for a simulator in any language: it reads an input file and writes an output file."""

import heapq
import random
from pathlib import Path

settings = dict(line.split() for line in Path("queue.inp").read_text().splitlines())
servers, speed = int(settings["SERVERS"]), float(settings["SPEED"])
generator = random.Random(int(settings["SEED"]))

clock, waited, free = 0.0, 0.0, [0.0] * servers
for _ in range(5000):
    clock += generator.expovariate(4.0)
    start = max(clock, free[0])
    waited += start - clock
    heapq.heapreplace(free, start + generator.expovariate(speed))

Path("queue.csv").write_text(f"cost,wait\n{servers * (10 + 8 * speed**2)},{waited / 5000}\n")
