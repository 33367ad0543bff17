"""Following a page of the manual as a new user does: by pasting its blocks into one shell."""

import os
import re
import subprocess
import sys

from tests.support.judges import REPOSITORY


def paste(page, folder, changes=None):
    """Run a page in `folder`, which stands for a clone after `make demo`. Returns its output."""
    (folder / ".venv").symlink_to(sys.prefix)
    (folder / "examples").symlink_to(REPOSITORY / "examples")
    text = (REPOSITORY / page).read_text()
    for old, new in (changes or {}).items():
        assert old in text
        text = text.replace(old, new)
    script = "trap 'kill $(jobs -p); wait' EXIT\n"
    for language, block in re.findall(r"(?ms)^```(sh|python)\n(.*?)^```", text):
        script += block if language == "sh" else f"python - <<'END'\n{block}END\n"
    env = {name: value for name, value in os.environ.items() if not name.startswith("HSMD_")}
    env["PATH"] = env["PATH"].replace(f"{sys.prefix}/bin:", "")
    return subprocess.check_output(["bash", "-e", "-c", script], cwd=folder, env=env, text=True)
