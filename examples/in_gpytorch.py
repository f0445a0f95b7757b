"""Fit an emulator, calibrate with it, and use the surrogate and the discrepancy from plain GPyTorch code."""

from pathlib import Path

import torch

import torchkoh as koh

data = Path(__file__).parent / "data" / "traction"
model = koh.Model(parameters={"E": koh.Uniform(0.8, 1.6), "nu": koh.Uniform(0, 0.5)}, outputs=["length", "area"])

emulator = koh.Emulator(model, data / "simulations.csv")
print(emulator.validate())

result = koh.Calibration(model, data / "experiments.csv", simulations=emulator, discrepancy=True).run(seed=0)
mode = result.summary()["map"]
surrogate, discrepancy = result.to_gpytorch("surrogate"), result.to_gpytorch("discrepancy")

force = torch.linspace(0.2, 0.8, 4, dtype=torch.float64)[:, None]
points = torch.cat([force, torch.tensor([mode["E"], mode["nu"]]).expand(4, 2)], 1).requires_grad_()
simulated, bias = surrogate(points), discrepancy(force)

print("\nGPyTorch works at the mode, and predict averages over the posterior, so they agree within the sd:")
table = result.predict({"F": force})
table["gpytorch"] = (simulated.mean + bias.mean).detach().T.flatten()
print(table[["F", "output", "mean", "sd", "gpytorch"]])

(gradient,) = torch.autograd.grad(simulated.mean[:, 0].sum(), points)
print(f"\nThe length's derivative by E, through the surrogate: {gradient[:, 1].numpy().round(3)}")
print(f"Three draws of the length's bias:\n{bias.sample(torch.Size([3]))[..., 0].numpy().round(3)}")
