"""Two GANs that each outlast their calls: python examples/functions/gan.py"""

import torch
from torch import nn
from torch.nn.functional import softplus

import sgc


def train(lr):
    """The generator learns to draw points around (3, 3)."""
    generator = nn.Sequential(nn.Linear(4, 64), nn.ReLU(), nn.Linear(64, 2))
    critic = nn.Sequential(nn.Linear(2, 64), nn.LeakyReLU(), nn.Dropout(0.1), nn.Linear(64, 1))
    for_generator = torch.optim.Adam(generator.parameters(), lr, betas=(0.5, 0.9))
    for_critic = torch.optim.Adam(critic.parameters(), lr, betas=(0.5, 0.9))

    for step in sgc.resumable(range(8000), generator, critic, for_generator, for_critic):
        real = torch.randn(128, 2) + 3
        fake = generator(torch.randn(128, 4))
        for_critic.zero_grad()
        (softplus(-critic(real)) + softplus(critic(fake.detach()))).mean().backward()
        for_critic.step()
        for_generator.zero_grad()
        loss = softplus(-critic(fake)).mean()
        loss.backward()
        for_generator.step()
        if step % 100 == 0:
            sgc.log(step=step, loss=loss)

    torch.save(generator.state_dict(), sgc.output_dir() / "generator.pt")
    return generator(torch.randn(1000, 4)).mean().item()


if __name__ == "__main__":
    means = sgc.map(train, [0.0003, 0.001], call_timeout=8)  # Calls this short show the loop going on in the next one.
    print(f"The generators are in {means.out}/outputs, and their points have the means", *(f"{x:.2f}" for x in means))
