import os
import re
import subprocess
import sys

import pytest
from commands import ROOT, command

from spfl import SpflError
from spfl.cli import main
from spfl.conf import compose, grid
from spfl.conf.reference import reference
from spfl.conf.resume import resolve


def settings(*words):
    return resolve(compose.parse(words))


@pytest.mark.parametrize(
    ("word", "said"),
    [
        ("round=5", "round is not a setting. Did you mean rounds?"),
        ("chanel.power_dbm=1", "Did you mean channel.power_dbm?"),
        ("power_dbm=1", "Did you mean channel.power_dbm?"),
        ("channel.power=1", "Did you mean channel.power_dbm?"),
        ("method=spfl_pls", "Did you mean spfl_plus?"),
        ("method.compensaton=local", "Did you mean method.compensation?"),
        ("method.compensation=lokal", "Did you mean local?"),
        ("engine=simulaton", "Did you mean simulation?"),
        ("experiment=papr", "Did you mean paper?"),
        ("rounds=0", "rounds=0 is refused"),
        ("rounds=2.5", "rounds=2.5 is refused"),
        ("rounds=true", "rounds=true is refused"),
        ("rounds=1,2", "spfl sweep"),
        ("rounds", "KEY=VALUE"),
        ("rounds.x=1", "rounds"),
        ("train=5", "train"),
        ("seed=-1", "seed=-1"),
        ("devices=1e9", "100000"),
        ("devices=5000", "more than the 1437 training examples"),
        ("quantizer.bits=17", "quantizer.bits=17"),
        ("channel.deadline_s=nan", "channel.deadline_s"),
        ("channel.power_dbm=inf", "channel.power_dbm"),
        ("out=", "out is empty"),
        ("resume=true", "needs out="),
        ("train.device=cuda:99", "train.device=cuda:99"),
        ("model=lenet", "Use model=mlp"),
        ("model=mlp model.hiden=[3]", "Did you mean hidden?"),
        ("model=mlp model.hidden=[100000,100000]", "the limit is 250,000,000"),
        ("model._target_=no.such", "model._target_=no.such cannot be loaded"),
        ("data=cifar10", "Put cifar-10-batches-py/ in"),
        ("data=fashion_mnist", "data.download=true"),
        ("data=folder", "train/CLASS/"),
        ("data=npz", "x_train"),
        ("channel.cell_file=none.csv", "Cannot read the cell file"),
        ("allocator=sca channel.shadowing_db=3", "allocator=sca models only"),
        ("allocator=sca method.sign_retransmissions=1", "allocator=sca cannot model"),
        ("allocator=barrier method=spfl_plus", "allocator=barrier cannot serve"),
    ],
)
def test_bad_input_is_refused_in_one_line_before_any_work(word, said, capsys, tmp_path):
    assert main(["run", *word.split()]) != 0
    error = capsys.readouterr().err
    assert said in error and error.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text", ["1000", "1e3", "1E+3", "1_000", "1000.0", "+1000", "01000", " 1000 "]
)
def test_whole_numbers_in_any_spelling(text):
    assert settings(f"rounds={text}").rounds == 1000


@pytest.mark.parametrize("text", ["-0.5", "-.5", "-5e-1", "−0.5", "'-0.5'"])
def test_fractions_in_any_spelling(text):
    assert settings(f"channel.power_dbm={text}").channel.power_dbm == -0.5


@pytest.mark.parametrize("name", ["my run", "a,b (1)", "${HOME}", "007", "zażółć=1", "it's"])
def test_a_path_is_taken_as_typed(name, tmp_path):
    assert settings(f"out={name}").out == str(tmp_path / name)


def test_the_paper_preset():
    paper = settings("experiment=paper", "data=folder", "rounds=7")
    assert (paper.data.name, paper.model.name, paper.rounds) == ("folder", "lenet", 7)
    assert (paper.train.learning_rate, paper.train.batch_size) == (0.05, None)
    assert settings("experiment=paper", "method=one_bit").method.arguments["combine"] == "mean"
    assert settings("method=one_bit").method.arguments["combine"] == "vote"


@pytest.mark.parametrize("name", compose.choices("experiment"))
def test_every_preset_expands_to_valid_runs_at_both_sizes(name):
    for size, batch in (("paper", {"starved": 16, "benchmark": 32}.get(name)), ("reduced", 16)):
        given = grid.axes([f"experiment={name}", f"size={size}", "seed=0"])
        runs = [compose.check(values) for _, values in grid.points(given, None, [])]
        assert runs[0].train.batch_size == batch and runs[0].data.name == "cifar10"
        assert (len(runs) > 1) == (name != "paper")


def test_a_sweep_gives_an_option_only_to_the_methods_that_have_it():
    runs = grid.points(grid.axes(["method=spfl,dds", "method.compensation=local"]), None, [])
    assert [run.get("method.compensation") for _, run in runs] == ["local", None]
    with pytest.raises(SpflError, match="limit of 100,000 runs"):
        grid.points(grid.axes(["seed=range(1000000000)"]), None, [])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_settings_file_as_people_save_it(encoding, tmp_path):
    text = (
        "# Réglages\n\nRounds: 010\nMETHOD: DDS\nchannel:\n\tBandwidth_Hz: 2e6\n\tfading: Shared\n"
    )
    (tmp_path / "s.yaml").write_text(text, encoding, newline="\r\n")
    read = resolve(compose.over_file("s.yaml", {"seed": 4}))
    assert (read.rounds, read.method.name, read.seed) == (10, "dds", 4)
    assert (read.channel.bandwidth_hz, read.channel.fading) == (2e6, "shared")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("rounds: 1\nrounds: 2", "given twice"),
        ("- 1", "name: value"),
        ("channel:\n  deadline_s: 0,5", "decimals with a point"),
        ("rounds: !!python/object/apply:os.getpid []", "not valid YAML"),
        ("format_version: 9", "format version 9"),
    ],
)
def test_a_bad_settings_file_names_the_cause(text, said, tmp_path):
    (tmp_path / "s.yaml").write_text(text)
    with pytest.raises(SpflError, match=said):
        resolve(compose.over_file("s.yaml", {}))


def test_the_reference_is_true_to_the_schema():
    """To renew it, paste in the output of `spfl settings`."""
    assert reference() in (ROOT / "docs/settings.md").read_text("utf-8")


def test_the_docs_name_only_files_and_functions_that_exist():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        text = page.read_text("utf-8")
        for link in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / link).exists(), (page.name, link)
        for file, name in re.findall(r"`([\w/]+\.py):(\w+)`", text):
            assert re.search(rf"(def|class) {name}\b", (ROOT / file).read_text("utf-8")), name


@pytest.mark.parametrize(
    "name", ["run", "sweep", "compare", "report", "plan", "allocate", "settings"]
)
def test_help_has_an_example(name):
    assert re.search(rf"examples:\n  spfl {name}", command(name, "--help").stdout)


def test_importing_and_asking_for_help_load_nothing_heavy():
    code = "import sys, spfl.cli; spfl.cli._parser(); print({'torch', 'cvxpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], env=os.environ) == b"set()\n"
