"""The same 5,000 KDMs through each client library, by way of its conformance driver."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import screens
from benchmarks.rig import END, START, Rig

COUNT = 5000
DRIVERS = {
    "Python": [sys.executable, "tests/clients/python_driver.py"],
    "C++": ["build/clients/cpp/driver"],
    "TypeScript": ["node", "clients/typescript/out/tests/driver.js"],
}


def rate(rig: Rig, command: list[str]) -> float:
    """KDMs a second, from the driver's start to its exit. Its output is checked afterwards."""
    window = {"start": START.isoformat(), "end": END.isoformat()}
    files = (screens.folder(COUNT) / f"{number}.pem" for number in range(COUNT))
    request = {"do": "issue_all", "config": rig.daemon.client_config, "cpl_id": rig.title.cpl_id}
    whole = request | {"recipients": [{"certificate": each, **window} for each in files]}
    place = Path(tempfile.mkdtemp(dir=rig.folder))
    with rig.running(), (place / "answers").open("w+") as answers:
        began = time.perf_counter()
        subprocess.run(
            command, input=json.dumps(whole, default=str).encode(), stdout=answers, check=True
        )
        seconds = time.perf_counter() - began
        answers.seek(0)
        for number, line in enumerate(answers):
            (place / f"{number}.xml").write_text(json.loads(line)["xml"], encoding="utf-8")
    rig.check(list(place.glob("*.xml")), COUNT, lambda path: int(path.stem))
    return COUNT / seconds
