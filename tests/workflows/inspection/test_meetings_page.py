"""The commands of the page on meetings run as written, on small mock-ups of each corpus's layout."""

import glob
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import soundfile


@pytest.fixture
def run(cli, repository, tmp_path, monkeypatch):
    """`run(words)` runs the page's one command that holds them."""
    monkeypatch.chdir(tmp_path)
    text = (repository / "docs" / "meetings.md").read_text().replace("\\\n", " ")
    commands = re.findall(r"^    unbraid (.*)$", text, re.MULTILINE)

    def run_one(mark):
        (command,) = (command for command in commands if mark in command)
        words = [name for word in shlex.split(command) for name in sorted(glob.glob(word)) or [word]]  # noqa: PTH207
        result = cli(*words, "--workers", 1)
        assert result.exit_code == 0, result.stderr
        return result

    return run_one


def save(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        Path(path).write_text(content)
    else:
        soundfile.write(path, content.T, 8000)


def rttm(recording, turns):
    return "".join(f"SPEAKER {recording} 1 {a} {b - a} <NA> <NA> P{k} <NA> <NA>\n" for k, a, b in turns)


def check(folder, conversation, session, words=""):
    """The folder has the guide's turns, and the one that is talked over most holds its own talker."""
    turns, mixture = conversation
    found = json.loads(Path(folder, "turns.json").read_text())
    listed = [(t["session_id"], t["speaker"], t["start_time"], t["end_time"], t["words"]) for t in found]
    assert listed == [(session, f"P{k}", start, end, words) for k, start, end in turns]
    heard = soundfile.read(Path(folder, found[1]["audio_path"]))[0]
    other, own = (np.corrcoef(heard[:6000], image[0, 14_000:20_000])[0, 1] for image in mixture.images)
    assert own > 0.7 > 0.3 > abs(other)


def test_turns_are_found_corrected_and_given_back(run, cli, conversation):
    save("meeting.wav", conversation[1].audio)
    run("--sources 4")
    file = Path("out/meeting/speakers.rttm")
    blind = sorted(Path("out/meeting/turns").iterdir())
    assert len(blind) == len(file.read_text().splitlines()) > 0

    found = file.read_text()
    assert cli("separate", "meeting.wav", "--guide", file, "--end", 4, "--out", file.parent).exit_code == 0
    assert file.read_text() == found  # Trying a part does not cost the rest of the guide.
    run("--sources 4")

    file.write_text(corrected := ";; corrected\n" + rttm("meeting", conversation[0]))
    run("--guide out/meeting/speakers.rttm")
    check("out/meeting", conversation, "meeting")
    assert file.read_text() == corrected
    assert not any(turn.exists() for turn in blind)
    stages = json.loads(Path("out/meeting/result.json").read_text())["stages"]
    assert {stage["name"]: stage["status"] for stage in stages}["dereverb"] == "reused"


def test_ami(run, conversation):
    for number, channel in enumerate(conversation[1].audio, 1):
        save(f"amicorpus/ES2002a/audio/ES2002a.Array1-0{number}.wav", channel)
    save("rttms/ES2002a.rttm", rttm("ES2002a", conversation[0]))
    save("rttms/ES2002b.rttm", rttm("ES2002b", [(7, 1, 2)]))
    run("ES2002a")
    check("out/ES2002a", conversation, "ES2002a")


def test_chime_6(run, conversation):
    turns, mixture = conversation
    for name, channel in zip(("U01.CH1", "U01.CH4", "U03.CH1", "U03.CH4"), mixture.audio, strict=True):
        save(f"CHiME6/audio/dev/S02_{name}.wav", channel[: 44_000 if "U03" in name else None])
    for session in ("S02", "S09"):
        about = {"session_id": session, "words": "[laughs] Yeah.", "ref": "U01", "location": "kitchen"}
        said = [
            about | {"speaker": f"P{k}", "start_time": f"0:00:{a:05.2f}", "end_time": f"0:00:{b:05.2f}"}
            for k, a, b in turns
        ]
        save(f"CHiME6/transcriptions/dev/{session}.json", json.dumps(said, indent=4))
    run("CHiME6")
    check("out/S02", conversation, "S02", "[laughs] Yeah.")


def test_libricss_alone_and_from_lhotses_manifests(run, conversation):
    import lhotse
    from lhotse.recipes.libricss import OVERLAP_RATIOS, prepare_libricss

    turns, mixture = conversation
    session = "for_release/OV10/overlap_ratio_10.0_sil0.1_1.0_session0_actual10.1"
    save(f"{session}/record/raw_recording.wav", mixture.audio)
    rows = "".join(f"{a}\t{b}\tP{k}\t61-70968-000{k}\tHE BEGAN\n" for k, a, b in turns)
    header = "start_time\tend_time\tspeaker\tutterance_id\ttranscription\n"
    save(f"{session}/transcription/meeting_info.txt", header + rows)
    run("meeting_info.txt")
    check("out/OV10_session0", conversation, Path(session).name, "HE BEGAN")

    for ratio in OVERLAP_RATIOS:
        Path("for_release", ratio).mkdir(exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:  # The mock-up has four channels, not seven.
        patch.setattr("lhotse.recipes.libricss.validate_recordings_and_supervisions", lambda *_: None)
        prepare_libricss("for_release", "manifests")
    run("corpus manifests")
    check("out/libricss/OV10_session0", conversation, "OV10_session0", "HE BEGAN")
    cuts = lhotse.load_manifest("out/libricss/cuts.jsonl.gz")
    lhotse.validate(cuts, read_data=True)
    assert [(cut.id, cut.duration) for cut in cuts] == [
        (f"OV10_session0-{number}", end - start) for number, (_, start, end) in enumerate(turns)
    ]
