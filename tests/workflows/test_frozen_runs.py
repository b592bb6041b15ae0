"""Runs plan and compute what they did when they were frozen, so that no stored result goes stale unnoticed.

If a stage's numbers have changed, raise its `version`. If its place, inputs or outputs have changed, or
a method's list of stages, say so in `CHANGED`. `tests/frozen_runs.py` freezes the numbers of what is new.
"""

import copy
import json

import pytest
from frozen_runs import OPTIONS, RUNS, distance, numbers_of, plan_of, read_frozen

from unbraid import stages
from unbraid.pipeline import Stage
from unbraid.pipeline.storage import Location
from unbraid.workflows import corpus_status, open_run, separate_corpus
from unbraid.workflows.corpus.journal import write_plan
from unbraid.workflows.corpus.request import Request, _short
from unbraid.workflows.io.manifests.entry import Entry
from unbraid.workflows.methods.recipe import Recipe

CHANGED = {
    **dict.fromkeys(
        ("FollowOffsets", "LinkProbes", "FindDropouts"), "several files are searched for dropouts"
    ),
    "SurveyChannels": "it also measures voicing",
    "ScreenChannels": "it tells close microphones from an array",
    "LocateOnsets": "it also measures level differences",
    "CountSources": "it also counts by level",
    "meeting": "a cheaper WPE, voices from streams, a reference for each talker, and a posterior",
    "AlignByActivity": "it no longer reads `turn_taking`, as it never realigns located talkers blindly",
    # "a method or a stage type": "what was changed on purpose since commit c407bd8",
    "LocateTurns": "added to a meeting where the geometry is given",
}

RELEASED = "refined meeting mvdr best binwise fullrank rank1 tdoa tracking online".split()  # noqa: SIM905


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("second_release")


@pytest.fixture(scope="module")
def frozen(folder):
    return read_frozen(folder)


@pytest.fixture
def versions_of_then(frozen, monkeypatch):
    """A raised version changes fingerprints on purpose, and so needs no entry in `CHANGED`."""
    plans = [plan for each in frozen[0].values() for plan in each.values() if plan]
    then = {kind: version for plan in plans for _, kind, version, _ in plan["stages"]}
    kinds = [Stage]
    for kind in kinds:
        kinds += [each for each in kind.__subclasses__() if each.__module__.startswith("unbraid.")]
        monkeypatch.setattr(kind, "version", then.get(kind.__name__, 1))


def differences(then, now):
    """Between a frozen plan and today's, but for the declared stage types and what they feed."""
    if not (then and now):
        return ["whether it is refused"] if then or now else []
    wiring, fingerprints, digest = now
    listed = [(name, kind) for name, kind, _, _ in then["stages"]]
    today = [(stage.name, type(stage).__name__) for stage in wiring.stages]
    if [each for each in listed if each[1] not in CHANGED] != [e for e in today if e[1] not in CHANGED]:
        return [f"the stages, now {today}"]
    excused = {name for name, kind in (*listed, *today) if kind in CHANGED}
    for name, links in wiring.links.items():
        if any(output.provider in excused for link in links for output in link.outputs):
            excused.add(name)
    found = [name for name, *_, was in then["stages"] if name not in excused and fingerprints[name] != was]
    return found + ["the corpus's digest"] * (not excused and digest != then["digest"])


@pytest.mark.usefixtures("versions_of_then")
@pytest.mark.parametrize("method", [method for method in RELEASED if method not in CHANGED])
def test_stages_fingerprints_and_digests_are_the_releases(folder, frozen, method):
    plans, _, defaults = frozen
    found = {
        option: differences(plans[method][option], plan_of(folder, method, option, defaults))
        for option in OPTIONS
    }
    assert {option: each for option, each in found.items() if each} == {}


def stale(found, numbers):
    """The stages whose numbers differ from those frozen under the same fingerprint."""
    return [
        f"{entry['stage']}: {name} moved by {moved:.1g}"
        for key, entry in found.items()
        for name, sketch in (entry["values"].items() if key in numbers else ())
        if (moved := distance(numbers[key]["values"][name], sketch)) > numbers[key]["tolerance"][name]
    ]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """One for all runs, so that what they share is computed once."""
    return tmp_path_factory.mktemp("numbers") / "stages.zarr"


@pytest.mark.parametrize("run", RUNS)
def test_the_same_fingerprint_gives_the_same_numbers(folder, frozen, store, run):
    _, numbers, defaults = frozen
    found = numbers_of(folder, run, defaults, store)
    assert stale(found, numbers) == [], "Raise the `version` of the first of these stages."
    if not found.keys() & numbers.keys():
        pytest.skip("no stage of this run is frozen; run tests/frozen_runs.py")


def test_a_changed_constant_is_noticed_until_the_version_is_raised(folder, frozen, tmp_path, monkeypatch):
    defaults, compute = copy.deepcopy(frozen[2]), stages.Mask.compute
    before = numbers_of(folder, "binwise", defaults, tmp_path / "before")
    numbers = {k: v | {"tolerance": dict.fromkeys(v["values"], 1e-3)} for k, v in before.items()}
    monkeypatch.setattr(stages.Mask, "compute", lambda *a: {k: 1.01 * v for k, v in compute(*a).items()})
    assert stale(numbers_of(folder, "binwise", defaults, tmp_path / "changed"), numbers)[0].startswith("mask")
    monkeypatch.setattr(stages.Mask, "version", 99)
    assert stale(numbers_of(folder, "binwise", defaults, tmp_path / "changed"), numbers) == []


def test_the_releases_meeting_opens_and_resumes(folder, frozen, cli):
    out = folder / "meeting"
    run = open_run(out)
    assert run.verify() == [] and run["talkers"].active.sizes["source"] == 2
    before = json.loads((out / "stages.zarr/zarr.json").read_text())["attributes"]["plan"]
    options = "--method", "meeting", "--sources", "auto", "--keep", "models", "--format", "flac16"
    assert cli("separate", folder / "in/talk.flac", "--out", out, *options).exit_code == 0
    after = json.loads((out / "stages.zarr/zarr.json").read_text())["attributes"]["plan"]
    kept = [{(e["name"], e["fingerprint"]) for e in plan if e.get("kept", True)} for plan in (before, after)]
    statuses = {
        each["name"]: each["status"] for each in json.loads((out / "result.json").read_text())["stages"]
    }
    assert all(statuses[name] == "reused" for name, _ in kept[0] & kept[1] if name != "input")
    assert open_run(out).verify() == [] and list((out / "turns").rglob("*.flac"))


CORPORA = {
    "guided": {"method": "meeting"},
    "clips": {"method": "binwise", "sources": "auto", "rttm": True, "dereverb": True, "reference_channel": 0},
}


@pytest.mark.usefixtures("versions_of_then")
@pytest.mark.parametrize("name", CORPORA)
def test_the_releases_corpus_stays_finished(folder, frozen, cluster, name):
    out, options = (
        folder / name,
        CORPORA[name] | {"guide": folder / "talk.rttm" if name == "guided" else None},
    )
    assert [row["id"] for row in corpus_status(out).done] == ["talk"]
    written = (out / "talk/source_1.flac").stat().st_mtime_ns
    state = separate_corpus(folder / "corpus.csv", out=out, format="flac16", client=cluster, **options)
    assert len(state.done) == 1
    planned = frozen[0][options["method"]]["plain" if name == "guided" else "all"]["stages"]
    changed = CHANGED.keys() - {"SurveyChannels", "ScreenChannels"}  # Those found nothing here.
    if not changed & {options["method"], *(kind for _, kind, _, _ in planned)}:
        assert (out / "talk/source_1.flac").stat().st_mtime_ns == written


def test_what_the_release_repaired_is_done_again(cluster, tmp_path):
    read_frozen(tmp_path)
    result = tmp_path / "clips/talk/result.json"
    summary = json.loads(result.read_text())
    summary["preparation"]["findings"] = [{"channel": 1, "fault": "hiss", "action": "filled in"}]
    result.write_text(json.dumps(summary))
    options = {"format": "flac16", "client": cluster} | CORPORA["clips"]
    separate_corpus(tmp_path / "corpus.csv", out=tmp_path / "clips", **options)
    assert json.loads(result.read_text())["preparation"]["findings"] == []


def test_the_releases_meetings_lose_their_sdr_and_are_done_again(cluster, cli, tmp_path):
    read_frozen(tmp_path)
    out = tmp_path / "guided"
    assert json.loads((out / "talk/result.json").read_text())["quality"] is not None
    (row,) = corpus_status(out).done
    assert (row["quality"], row["diarization_error"], row["silent"]) == (None, None, False)
    assert corpus_status(tmp_path / "clips").done[0]["quality"] is not None
    assert "0 doubtful" in cli("inspect", out).stdout
    assert "SDR" not in cli("inspect", out / "talk").stdout
    options = {"format": "flac16", "client": cluster, "guide": tmp_path / "talk.rttm"} | CORPORA["guided"]
    separate_corpus(tmp_path / "corpus.csv", out=out, **options)
    assert "masked" in json.loads((out / "talk/result.json").read_text())["parameters"]


def test_the_releases_meeting_is_drawn(tmp_path):
    read_frozen(tmp_path)
    run = open_run(tmp_path / "meeting")
    for stage, picture in (("follow", "seat_shares"), ("talkers", "arrivals")):
        assert run.plot(picture, stage=stage).axes[0].has_data()


@pytest.mark.parametrize(("files", "stands"), [(("a.wav",), True), (("a.wav", "b.wav"), False)])
def test_several_files_are_done_again_as_they_are_now_searched_for_dropouts(tmp_path, files, stands):
    request = Request(Location.of(tmp_path), Recipe.of(method="binwise", sync=True))
    second = request._method_digests(2, len(files) > 1, False)[1]
    entry = Entry("talk", files, "a manifest", sources=2)
    then = {"talk": _short(f"{second[0]} {entry.channels} {entry.start} {entry.end}{second[1]}")}
    write_plan(request.out, then)
    assert (request.digests([entry]) == then) == stands
