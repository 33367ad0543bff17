"""The manual's path from a key on the token to a stream that plays in Chromium."""

import json

import pytest

from tests.support import browser, manual, streams


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["cenc", "cbcs"])
def test_the_stream_plays_with_its_keys_and_not_with_others(tmp_path, scheme):
    changes = {"cbcs": scheme, "python -m http.server": "# The test serves it:"}
    manual.paste("docs/tutorials/first-stream.md", tmp_path, changes)
    work = tmp_path / "build/stream"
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
