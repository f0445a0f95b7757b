"""Measure g from the times of a falling ball, first trusting the model and then allowing for its bias.

Heights are in m and times in s. The model ignores drag. The measurements were made with drag, g = 9.81 and noise of
0.02 s.
"""

from pathlib import Path

import torchkoh as koh


def fall_time(h, g):
    return (2 * h / g) ** 0.5


drops = Path(__file__).parent / "data" / "gravity" / "experiments.csv"
output = Path("output/gravity")
model = koh.Model(fall_time, parameters={"g": koh.Uniform(7, 12)}, outputs=["t"])

print("Type A trusts the model. Its interval for g is narrow, and wrong:")
trusting = koh.Calibration(model, drops).run(seed=0)
print(trusting)
trusting.report(output / "type_a.html")

print("\nType C infers the model's bias too. Its interval is wide, and holds 9.81:")
result = koh.Calibration(model, drops, discrepancy=True).run(seed=0)
print(result)
print(result.predict({"h": [10, 50]}))
result.report(output / "type_c.html")
print(f"\nThe reports are in {output}")
