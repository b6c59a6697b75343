"""A user's folder with a model of several files."""

from pathlib import Path

from torch import nn

FILES = {
    "net.py": """
import blocks
from parts.sizes import WIDTH
from torch import nn

def make():
    return nn.Sequential(nn.Linear(6, WIDTH), blocks.Act(), nn.Linear(WIDTH, 3))

if __name__ == "__main__":
    import private
""",
    "blocks.py": """
from torch import nn

class Act(nn.Module):
    def forward(self, inputs):
        import parts.late
        return parts.late.squash(inputs)
""",
    "parts/__init__.py": "",
    "parts/sizes.py": "from .late import UNIT\nWIDTH = 4 * UNIT\n",
    "parts/late.py": "import torch\nUNIT = 2\nsquash = torch.tanh\n",
    "parts/unused.py": "TOKEN = 'a secret'\n",
    "private.py": "TOKEN = 'a secret'\n",
    "notes.txt": "a secret",
}


def write_project(folder="project", **changes):
    """Returns the model's name. It is `plain` of the features, unless it is changed."""
    for name, text in (FILES | {f"{name}.py": text for name, text in changes.items()}).items():
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return f"{folder}/net.py:make"


def with_relu():
    return nn.Sequential(nn.Linear(6, 8), nn.ReLU(), nn.Linear(8, 3))
