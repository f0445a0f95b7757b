"""Calibrate a torch module, and follow the run in TensorBoard.

A damped spring is released from 20 mm. The data are made with a stiffness of 40 N/m, damping of 0.6 N s/m and noise
of 0.5 mm.
"""

from pathlib import Path

import torch

import torchkoh as koh


class Spring(torch.nn.Module):
    mass = 0.5  # kg

    def forward(self, t, stiffness, damping):
        decay = damping / (2 * self.mass)
        frequency = torch.sqrt(stiffness / self.mass - decay**2)
        return 20 * torch.exp(-decay * t) * (torch.cos(frequency * t) + decay / frequency * torch.sin(frequency * t))


spring, t = Spring(), torch.linspace(0, 3, 60)
noise = 0.5 * torch.randn(len(t), generator=torch.Generator().manual_seed(0))
measured = {"t": t, "position": spring(t, torch.tensor(40.0), torch.tensor(0.6)) + noise}

priors = {"stiffness": koh.Uniform(20, 80), "damping": koh.LogUniform(0.1, 3)}
model = koh.Model(spring, parameters=priors, outputs=["position"])

output = Path("output/tensorboard_run")
result = koh.Calibration(model, measured).run(seed=0, directory=output)
print(result)
print(f"\nSee the run with: tensorboard --logdir {output}")
