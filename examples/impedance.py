"""Fit an equivalent circuit, of two resistors and a constant-phase element, to an impedance spectrum.

The spectrum is made up, with R0 = 20, R1 = 150, Q = 2e-5, n = 0.85 and noise of 1% of the modulus.
"""

from pathlib import Path

import numpy as np

import torchkoh as koh


def circuit(freq, R0, R1, Q, n):
    return R0 + R1 / (1 + R1 * Q * (2j * np.pi * freq) ** n)


generator, freq = np.random.default_rng(0), np.geomspace(1e5, 1, 41)
exact = circuit(freq, 20, 150, 2e-5, 0.85)
Z = exact + 0.01 * abs(exact) * (generator.normal(size=41) + 1j * generator.normal(size=41))
spectrum = {"freq/Hz": freq, "Re(Z)/Ohm": Z.real, "-Im(Z)/Ohm": -Z.imag}  # The headers of a common potentiostat.

model = koh.Model(
    circuit,
    parameters={
        "R0": koh.Uniform(0, 100),
        "R1": koh.Uniform(0, 1000),
        "Q": koh.LogUniform(1e-7, 1e-3),
        "n": koh.Uniform(0.5, 1),
    },
    outputs=["Z"],
    labels={"R0": "R0 (Ohm)", "R1": "R1 (Ohm)"},
)
noise = koh.Noise(koh.HalfNormal(0.05), relative=True)
result = koh.Calibration(model, spectrum, noise=noise).run(seed=0)
print(result)

print("\nThe time constant, in s:")
print(result.derive(tau=lambda R1, Q, n: (R1 * Q) ** (1 / n))[["mean", "sd", "lower", "upper"]])
output = Path("output/impedance")
result.report(output / "report.html")
print(f"The report, with a Nyquist plot, is in {output}")
