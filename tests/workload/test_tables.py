from pathlib import Path

import numpy as np
import pytest
from loading import both, on_device, on_server, warned

from spfl import SpflError

WORDS = "data=csv", "data.root=d"
TRAIN = "volts,hertz,label\n0.5,1200,on\n1.5,3400,off\n4.25,2000,on\n0.25,9000,off\n"
TEST = "label,hertz,volts\noff,5000,2.5\non,100,1.0\n"
RAW = np.array([[0.5, 1200], [1.5, 3400], [4.25, 2000], [0.25, 9000], [2.5, 5000], [1, 100]])
STANDARD = (RAW - RAW[:4].mean(0)) / RAW[:4].std(0)


def write(train=TRAIN, test=TEST, encoding="utf-8"):
    Path("d").mkdir(exist_ok=True)
    for name, text in (("train", train), ("test", test)):
        if text is not None:
            Path(f"d/{name}.csv").write_bytes(text.encode(encoding))


def with_column(name, cells, text=TRAIN):
    lines = zip((name, *cells), text.splitlines(), strict=False)
    return "".join(f"{cell},{line}\n" for cell, line in lines)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TRAIN, "utf-8-sig"),
        (TRAIN.replace(",", ";").replace(".", ",").replace("1200", "1.200"), "cp1252"),
        ("Runs by label\r\n\r\n" + TRAIN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (TRAIN.replace("1200", '"1,200"').replace("label", " Label ") + ",,\n# end\n", "utf-8"),
        (TRAIN.replace("4.25", "volts,hertz,label\n4.25"), "utf-8"),
        (TRAIN.replace("00,", "00 Hz,").replace("4.25", "４．２５"), "utf-8"),
        (with_column("", "0123"), "utf-8"),
        (with_column("Sample ID", "7395"), "utf-8"),
        (with_column("who", ["Al", "Bo", "Cy", "#4"]), "utf-8"),
    ],
)
def test_tables_as_spreadsheets_save_them(text, encoding):
    write(text, encoding=encoding)
    loaded, train = both(*WORDS)
    assert np.concatenate([train.inputs, loaded.test.inputs]) == pytest.approx(STANDARD)
    assert train.classes == ["off", "on"] and not loaded.warnings
    assert train.labels.tolist() == [1, 0, 1, 0] and loaded.test.labels.tolist() == [0, 1]


def test_a_counter_cannot_give_a_sorted_files_labels_away():
    lines = "".join(f"{3 * i},{i * 7 % 5}.5,{i // 10 + 1}.0\n" for i in range(20))
    Path("d").write_text("sample,level,class\n" + lines)
    loaded, train = both(*WORDS)
    assert train.inputs.shape == (16, 1) and train.classes == ["1", "2"]
    assert "empty: sample" in loaded.note and "the column class holds" in loaded.note
    assert both(*WORDS, "data.input_column=[sample,level]")[1].inputs.shape == (16, 2)


def test_gaps_take_the_training_mean_and_text_is_one_hot():
    train = with_column("band", "LLHH", TRAIN.replace("0.5", "NA")) + "L,1,1,\n"
    write(train, with_column("band", "HL", TEST.replace("2.5", "")))
    loaded, train = both(*WORDS)
    volts = np.array([1.5, 4.25, 0.25])
    assert train.inputs[:, 2] == pytest.approx([0, *(volts - 2) / volts.std()])
    assert loaded.test.inputs[0, :3].tolist() == [1, -1, 0]
    assert warned(loaded, "column's mean (1 of 4 rows)") and warned(loaded, "no label: 6")


def test_a_column_may_give_the_split():
    Path("d").write_text(with_column("split", ["train"] * 4, TRAIN) + "test,2.5,5000,off\n")
    assert both(*WORDS)[0].test.inputs == pytest.approx(STANDARD[4:5])


def test_several_targets():
    write()
    _, train = both(*WORDS, "task=regression", "data.label_column=[hertz,volts]")
    assert train.labels.tolist() == RAW[:4, ::-1].tolist()


def test_a_device_takes_the_servers_columns_and_scale():
    write(train=None)
    Path("own.csv").write_text("volts,extra,hertz,label\n2.5,7,100,on\n")
    own = on_device(on_server(*WORDS), "own.csv", *WORDS)
    assert own.inputs.tolist() == [[-1, 1]] and own.labels.tolist() == [1]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (TRAIN.replace("label", "state"), "set data.label_column.*volts,hertz,state"),
        (TRAIN.replace("3400", "34OO"), "line 3, hertz='34OO' is not a number"),
        (TRAIN.replace("3400", "inf"), "line 3, hertz='inf' is not a number"),
        (TRAIN.replace("1.5", "1,5"), "line 3 has more values"),
        (TRAIN.replace("hertz", "volts"), "volts appears twice"),
        (TRAIN.replace("hertz", "amps"), r"test\.csv: it has no column amps"),
        ("volts;label\n1.200;on\n", "decimals or thousands"),
        ("volts,label\n1,0.5\n", "task=regression"),
        ("volts,label\n", "no rows"),
    ],
)
def test_an_unclear_table_is_refused_with_the_cause(text, said):
    write(text)
    with pytest.raises(SpflError, match=said):
        both(*WORDS)
