"""Methods are values: what a user puts in has its effect, and a printed method runs as it is."""

from dataclasses import dataclass

import numpy as np
import pytest
import soundfile

from unbraid import stages
from unbraid.pipeline import InputError, Pipeline, Stage, WiringError
from unbraid.pipeline.storage import Location
from unbraid.stages.variables import POSTERIOR
from unbraid.workflows import get_method, open_run, separate
from unbraid.workflows.methods import METHODS
from unbraid.workflows.methods.workflow_file import WorkflowFile

pytestmark = pytest.mark.filterwarnings("ignore:.*doubtful")

NOTCH = """
from unbraid.pipeline import Stage
from unbraid.stages.variables import SPECTRUM

class Notch(Stage):
    requires = provides = (SPECTRUM,)
    split = "time"

    def compute(self, data):
        return {"spectrum": data["spectrum"] * (abs(data["frequency"] - 2000) > 500)}
"""
exec(NOTCH, namespace := {})
Notch = namespace["Notch"]


@dataclass(frozen=True, kw_only=True)
class Square(Stage):
    requires = provides = (POSTERIOR,)

    def compute(self, data):
        return {"posterior": data["posterior"] ** 2}


def notched_db(signals, rate=8000):
    """The share of the power that lies well within the notch."""
    power = np.abs(np.fft.rfft(np.asarray(signals) * np.hanning(np.shape(signals)[-1]))) ** 2
    inside = np.abs(np.fft.rfftfreq(np.shape(signals)[-1], 1 / rate) - 2000) < 300
    return 10 * np.log10(power[..., inside].sum() / power.sum())


@pytest.mark.parametrize("name", sorted(set(METHODS) - {"meeting", "gss", "wpe", "tracks", "live"}))
def test_a_stage_after_the_stft_reaches_the_output(name, mixture):
    method = get_method(name, 2, spacing=0.04).insert(Notch(), after="stft")
    images = separate(mixture.audio, 2, sample_rate=8000, method=method)["images"]
    assert notched_db(images) < -35 < -12 < notched_db(mixture.audio)


def test_it_reaches_the_noise_and_a_direct_call_too(mixture):
    method = get_method("refined", 2).insert(Notch(), before="excerpt")
    assert notched_db(method(mixture.dataset())["images"]) < -35
    result = separate(mixture.audio, 2, sample_rate=8000, method=method, noise=True)
    assert notched_db(result["images"].sum("source") + result["noise"]) < -35


def test_an_edited_stft_reaches_the_output_and_its_files(mixture, tmp_path):
    separate(mixture.audio, 2, sample_rate=8000, store=tmp_path / "store")
    run = open_run(tmp_path / "store")
    images = run.continue_from("stft", Notch()(run["stft"]), out=tmp_path / "out")["images"]
    assert notched_db(images) < -35
    edited = open_run(tmp_path / "out")
    written = soundfile.read(tmp_path / "out/source_1.wav", dtype="float32")[0].T
    np.testing.assert_array_equal(written, images[edited.order[0]])
    assert edited.verify() == []


def test_a_stage_that_nothing_would_read_is_refused_or_warned_of(mixture):
    with pytest.raises(WiringError, match="no effect there"):
        get_method("refined", 2).insert(Square(), before="share")
    late = Pipeline([*get_method("binwise", 2), Square()])
    with pytest.warns(UserWarning, match="square has no effect"):
        separate(mixture.audio, 2, sample_rate=8000, method=late)


def test_remove_and_swap_mend_what_recalls_the_stage():
    method = get_method("refined", 2)
    assert method.remove("excerpt")["share"].recall == ()
    swapped = method.swap("excerpt", stages.Excerpt(name="few", frames=64))
    assert swapped["share"].recall == ("before few",) != method["share"].recall
    with pytest.raises(InputError, match="Did you mean 'stft'"):
        method.insert(Notch(), after="stf")
    with pytest.raises(InputError, match="either after or before"):
        method.insert(Notch())


@pytest.mark.parametrize("name", METHODS)
def test_a_printed_method_is_the_method_for_any_count(name, cli, tmp_path):
    (tmp_path / "method.toml").write_text(cli("methods", name, "--toml").stdout)
    file = WorkflowFile.read(Location.of(tmp_path / "method.toml"))
    for sources in (1, 2, 5):
        assert file.stages(sources, None) == list(get_method(name, sources))


def test_a_workflow_file_names_a_class_beside_it(command, cli, mixture_file, tmp_path):
    (tmp_path / "mine.py").write_text(NOTCH)
    first, rest = cli("methods", "binwise", "--toml").stdout.split('[[stage]]\ntype = "ClusterBins"')
    for kind, status in (("mine:Absent", 2), ("os:getcwd", 2), ("mine:Notch", 0)):
        (tmp_path / "w.toml").write_text(
            f'{first}[[stage]]\ntype = "{kind}"\n[[stage]]\ntype = "ClusterBins"{rest}'
        )
        arguments = "separate", mixture_file, "--sources", 2, "--workflow", tmp_path / "w.toml"
        if status:
            assert (result := cli(*arguments)).exit_code == status and kind in result.stderr
    assert command(*arguments, cwd=tmp_path).returncode == 0
    assert notched_db(soundfile.read(tmp_path / "separated/source_1.wav")[0].T) < -35
