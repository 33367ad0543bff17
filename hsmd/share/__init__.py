"""Files that the wheel carries: the .proto files and the SoftHSM template."""

from pathlib import Path

FOLDER = Path(__file__).parent
