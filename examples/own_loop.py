"""Your own loop, optimizer and schedule, with each gradient computed by the fleet: python examples/own_loop.py"""

import torch
from torch import nn

import sgc

torch.manual_seed(0)
points = torch.randn(2048, 2)
quadrants = 2 * (points[:, 0] > 0) + (points[:, 1] > 0)

model = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 4))
optimizer = torch.optim.RMSprop(model.parameters(), lr=0.02)
schedule = torch.optim.lr_scheduler.StepLR(optimizer, step_size=1, gamma=0.5)

with sgc.connect(model, nn.CrossEntropyLoss(), (points, quadrants), scheme="gc:s=3", workers=16) as fleet:
    for epoch in range(3):
        for rows in torch.randperm(len(points)).split(256):
            optimizer.zero_grad()
            loss = fleet.backward(rows)
            optimizer.step()
        schedule.step()
        print(f"epoch {epoch + 1}: loss {loss:.3f}")

print(f"accuracy {(model(points).argmax(1) == quadrants).float().mean():.3f}")
