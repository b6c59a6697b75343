"""A small sequence model and its loss. This one file is sent to the workers."""

from torch import Tensor, nn
from torch.nn import functional


class Continuer(nn.Module):
    """Predicts each next token. The output layer shares the embedding's weights."""

    def __init__(self, tokens: int = 13, width: int = 32) -> None:
        super().__init__()
        self.embedding = nn.Embedding(tokens, width)
        self.recurrent = nn.GRU(width, width, batch_first=True)
        self.dropout = nn.Dropout(0.1)
        self.head = nn.Linear(width, tokens)
        self.head.weight = self.embedding.weight

    def forward(self, tokens: Tensor) -> Tensor:
        states, _ = self.recurrent(self.embedding(tokens))
        return self.head(self.dropout(states))


def token_loss(output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """A sum, and the number of tokens in it: sequences differ in length, so a mean of means would be wrong."""
    return functional.cross_entropy(output.transpose(1, 2), target, reduction="sum"), (target >= 0).sum()
