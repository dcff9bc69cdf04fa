"""An SIR epidemic among 763 boys. It stands in for a program in any language."""

import sys

BOYS, DAYS, STEPS_A_DAY = 763, 15, 40

contact, days_ill, first_cases = map(float, sys.argv[1:])
susceptible, ill = BOYS - first_cases, first_cases
with open("curve.csv", "w") as curve:
    curve.write("day,in_bed\n")
    for step in range(DAYS * STEPS_A_DAY + 1):
        if step % 16 == 0:
            curve.write(f"{step / STEPS_A_DAY},{ill}\n")
        infections = contact * susceptible * ill / BOYS / STEPS_A_DAY
        susceptible -= infections
        ill += infections - ill / days_ill / STEPS_A_DAY
