"""A method behaves alike by name, as a workflow file and as a Pipeline, whatever its stages are called."""

import dataclasses
import inspect
import json
from dataclasses import dataclass

import numpy as np
import pytest
import soundfile
from conversations import converse

from unbraid import stages
from unbraid.pipeline import InputError, Pipeline, Stage, Variable
from unbraid.stages import preparation
from unbraid.stages.variables import ACTIVE, AUDIO, IMAGES, OWN_CHANNEL, REFERENCE_CHANNEL
from unbraid.workflows import Stream, get_method, separate, separate_corpus
from unbraid.workflows.corpus.request import Request
from unbraid.workflows.corpus.runner import CorpusRun
from unbraid.workflows.io.manifests.entry import Entry
from unbraid.workflows.methods import METHODS, preparing
from unbraid.workflows.methods.as_toml import as_toml
from unbraid.workflows.methods.assembly import assemble, sketch
from unbraid.workflows.methods.found import Found
from unbraid.workflows.methods.recipe import Recipe

ROWS = ((0, 0.0, 1.0), (1, 1.0, 2.0))


def toy(name, requires, provides):
    return type("Toy", (Stage,), {"requires": requires, "provides": provides})(name=name)


def names(chain):
    return [stage.name for stage in chain]


@dataclass(frozen=True, kw_only=True)
class Gain(Stage):
    gain: float = 1.0

    requires = provides = (AUDIO,)

    def compute(self, data):
        return {"audio": self.gain * data["audio"]}


def forms(method, folder, text=None):
    (folder / "method.toml").write_text(text or as_toml(method))
    return [{"method": method}, {"workflow": folder / "method.toml"}, {"method": get_method(method, 2)}]


@pytest.mark.parametrize("method", METHODS)
def test_every_form_of_a_method_gives_the_same_run(method, tmp_path):
    recipes = [Recipe.of(**form, rttm=True, dereverb=True) for form in forms(method, tmp_path)]
    assert len({recipe.kind for recipe in recipes}) == 1
    assert names(sketch(recipes[0]).stages) == names(sketch(recipes[1]).stages)
    assert sketch(recipes[1]) == sketch(recipes[2])


def test_the_kind_follows_from_the_variables(tmp_path, monkeypatch):
    gate = toy("gate", (IMAGES, ACTIVE), (IMAGES,))
    chains = {
        "images": [*get_method("mvdr", 2), stages.MeasureEnergy(), stages.DetectSpeech(), gate],
        "audio": [stages.STFT(), stages.Resynthesize()],
        "tracks": [toy("clean", (AUDIO,), (IMAGES, OWN_CHANNEL))],
        "turns": [toy("net", (AUDIO, ACTIVE), (IMAGES, REFERENCE_CHANNEL))],
    }
    assert [Recipe.of(method=Pipeline(chain)).kind for chain in chains.values()] == list(chains)
    (tmp_path / "own_beams.py").write_text("from unbraid import stages\nclass Mine(stages.FilterTurns): pass")
    monkeypatch.syspath_prepend(tmp_path)
    text = as_toml("meeting").replace('"FilterTurns"', '"own_beams:Mine"')
    assert "Mine" in text and Recipe.of(**forms("meeting", tmp_path, text)[1]).kind == "turns"


def test_a_guide_replaces_whatever_provides_active_and_what_served_only_that():
    embedding, doubt = Variable("embedding", ("time",)), Variable("doubt", ("source",))
    chain = [
        Gain(),
        toy("embed", (AUDIO,), (embedding,)),
        toy("rough", (embedding,), (ACTIVE,)),
        toy("diarize", (ACTIVE, embedding), (ACTIVE, doubt)),
        toy("rank", (doubt,), (Variable("rank", ("source",)),)),
        toy("net", (AUDIO, ACTIVE), (IMAGES, REFERENCE_CHANNEL)),
    ]
    guided = assemble(Recipe.of(method=Pipeline(chain), guided=True), 2, Found(guide=ROWS))
    assert names(guided.method) == ["gain", "guide", "net"]
    with pytest.raises(InputError, match="Give their number with --sources"):
        sketch(Recipe.of(method=Pipeline(chain)), "auto")

    undiarized = Recipe.of(method=Pipeline([chain[0], chain[-1]]))
    assert names(assemble(undiarized, 2, Found(guide=ROWS)).method) == ["gain", "guide", "net"]
    with pytest.raises(InputError, match="Give --guide"):
        assemble(undiarized, 2, Found())


def test_a_cuts_supervisions_guide_every_form_of_the_meeting(tmp_path):
    soundfile.write(tmp_path / "a.wav", converse([(0, 0.2, 1.8, 20)], 2)[0]["audio"].values.T, 8000)
    source = {"type": "file", "channels": [0, 1, 2, 3], "source": str(tmp_path / "a.wav")}
    recording = {"id": "a", "sources": [source], "sampling_rate": 8000, "num_samples": 16000, "duration": 2}
    said = {"id": "s", "recording_id": "a", "start": 0.2, "duration": 1.6, "channel": 0, "speaker": "Ann"}
    cut = {"id": "a", "start": 0, "duration": 2, "channel": [0, 1, 2, 3], "type": "MultiCut"}
    (tmp_path / "cuts.jsonl").write_text(json.dumps(cut | {"recording": recording, "supervisions": [said]}))
    for form in forms("meeting", tmp_path):
        request = Request.of(tmp_path / "out", Recipe.of(**form), "wav", None, False, None)
        assert CorpusRun.of(tmp_path / "cuts.jsonl", 2, request, None).entries[0].guide


@pytest.mark.parametrize("name", ["restore", "repair", "sync", "screen", "Survey"])
def test_a_stages_name_does_not_turn_screening_off(make_mixture, name):
    audio = make_mixture(channels=4, seconds=2).audio
    audio[3] = 0
    method = get_method("binwise", 2).insert(Gain(name=name), before="stft")
    with pytest.warns(UserWarning, match="silent") as caught:
        found = separate(audio, 2, sample_rate=8000, method=method, settings={f"{name}.gain": 2.0})
        usual = separate(audio, 2, sample_rate=8000, method="binwise")
    assert found.attrs["warnings"][0] == usual.attrs["warnings"][0] == str(caught[0].message)
    np.testing.assert_allclose(found.images, 2 * usual.images, atol=1e-4)


@pytest.mark.parametrize("setting", ["dereverb.tapz", "dereverb.taps", "screen.enabld", "count.mots"])
def test_a_stream_refuses_what_it_cannot_set(setting):
    with pytest.raises(InputError, match=setting.partition(".")[0]):
        Stream(sources=2, channels=2, sample_rate=8000, spacing=0.04, settings={setting: 3})


def digest_of(recipe, folder, files=("a.wav",)):
    return Request.of(folder, recipe, "wav", None, False, None).digests([Entry("a", files, "", 2)])["a"]


def test_every_option_decides_a_corpuss_digest(tmp_path):
    others = {
        "method": "binwise",
        "settings": {"stft.frame": 0.032},
        "spacing": 0.1,
        "microphones": ((0.0, 0.0, 0.0), (0.1, 0.0, 0.0)),
        "reference_channel": 1,
    }
    usual = Recipe.of()
    for field in dataclasses.fields(Recipe):
        is_switch = isinstance(field.default, bool)
        assert is_switch or field.name in others, f"Give another value of {field.name} in this test."
        changed = dataclasses.replace(usual, **{field.name: others.get(field.name, not field.default)})
        assert digest_of(changed, tmp_path) != digest_of(usual, tmp_path), field.name


def test_a_new_option_needs_only_its_field(tmp_path):
    @dataclass(frozen=True)
    class Later(Recipe):
        loudness: float | None = None

    given = Later.options_among({"loudness": -23, "workers": 2})
    assert digest_of(Later.of(), tmp_path) == digest_of(Recipe.of(), tmp_path)
    assert digest_of(Later.of(**given), tmp_path) != digest_of(Recipe.of(), tmp_path)


def test_a_corpus_takes_every_option_of_one_recording():
    one, many = (inspect.signature(each).parameters for each in (separate, separate_corpus))
    assert Recipe.options_among(one).keys() <= many.keys()


def test_a_corpuss_digest_has_the_version_of_every_stage_that_may_prepare(tmp_path, monkeypatch):
    exported = [getattr(preparation, name) for name in preparation.__all__]
    recipe, files = Recipe.of(sync=True, dereverb=True), ("a.wav", "b.wav")
    before, alone = digest_of(recipe, tmp_path, files), digest_of(recipe, tmp_path)
    for kind in (each for each in exported if isinstance(each, type) and issubclass(each, Stage)):
        with monkeypatch.context() as patch:
            patch.setattr(kind, "version", kind.version + 1)
            assert digest_of(recipe, tmp_path, files) != before, f"List {kind} in methods/preparing.py."
            is_of_clocks = kind in (*preparing.MEASURING_CLOCKS, *preparing.SYNCHRONISING)
            assert (digest_of(recipe, tmp_path) == alone) == is_of_clocks


def test_a_methods_stages_are_built_once_and_the_list_is_the_callers_own():
    first = Recipe.of().stages(2, None)
    last = first.pop()
    assert Recipe.of().stages(2, None)[-1] is last
    assert Recipe.of(noise=True).stages(2, None)[-1] != last
