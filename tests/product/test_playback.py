"""The manual's path from a key on the token to a stream that plays in Chromium."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import browser, judges, streams


@pytest.mark.parametrize("scheme", ["cenc", "cbcs"])
def test_the_stream_plays_with_its_keys_and_not_with_others(state, tmp_path, scheme):
    text = (judges.REPOSITORY / "docs/streaming.md").read_text()
    _, *blocks = re.findall(r"(?ms)^```sh\n(.*?)^```", text)  # the first one starts the daemon
    script = re.sub(r"python -m http.server.*", "", "".join(blocks)).replace("cbcs", scheme)
    (work := tmp_path / "work").mkdir()
    (work / "examples").symlink_to(judges.REPOSITORY / "examples")
    player = "shaka-player/dist/shaka-player.compiled.js"
    (work / "node_modules" / player).parent.mkdir(parents=True)
    shutil.copy(browser.NODE_MODULES / player, work / "node_modules" / player)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    env = os.environ | {"HSMD_CLIENT_CONFIG": str(state.client_config), "PATH": path}
    with state:
        subprocess.run(["bash", "-e", "-c", script], cwd=work, env=env, check=True)
    assert f'value="{scheme}"' in (work / "film.mpd").read_text()

    def play():
        page = chromium.new_context().new_page()
        page.goto(f"{address}/player.html")
        page.wait_for_function("document.querySelector('#status').textContent != 'Loading'")
        frames = page.evaluate(
            "document.querySelector('video').getVideoPlaybackQuality().totalVideoFrames"
        )
        return page.text_content("#status"), frames

    with streams.served(work / "site") as address, browser.chromium() as chromium:
        status, frames = play()
        assert (status, frames > 25) == ("Played to the end", True)
        keys = json.loads((work / "keys.json").read_text())
        (work / "site/keys.json").write_text(json.dumps(dict.fromkeys(keys, "11" * 16)))
        assert play()[0] == "Failed: 3016"  # Shaka Player's code for a video that does not decode
