from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from loading import both, on_device, on_server, settings_of, warned
from sklearn import datasets as bundled

from spfl import SpflError
from spfl.workload import datasets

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
        (TRAIN.replace("label\n", "label\nV,[Hz],\n"), "utf-8"),
        (TRAIN.replace("label\n", "label\n-,-,-\n") + "Total,15600,\n", "utf-8"),
        (with_column("Volts", ["0.5", "1.5", "4.25", "0.25"]), "utf-8"),
        (TRAIN.replace(",", "   "), "utf-16-le"),
        ("# " + TRAIN.replace(",", " "), "utf-8"),
        (TRAIN.replace("3400,off", "3400,OFF").replace("2000,on", "2000,on."), "utf-8"),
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


def table(labels, *words, **columns):
    pd.DataFrame(columns).assign(label=labels).to_csv("d", index=False)
    return both(*WORDS, *words)


RNG = np.random.default_rng(0)
ROWS = np.arange(120)
NOISE, BLOCKS = RNG.normal(size=120).round(4), ROWS // 40
LEVELS = RNG.uniform(60, 110, 120).round(2)


@pytest.mark.parametrize("form", ["({})", "{}-", "−{}", "({}) dBm", "-{}dBm", "$({})", "-${}"])
def test_negatives_as_accountants_and_instruments_write_them(form):
    clean = table(BLOCKS, gain=-LEVELS)[0]
    assert table(BLOCKS, gain=list(map(form.format, LEVELS)))[0].digests == clean.digests


@pytest.mark.parametrize("share", [0.1, 0.8])
@pytest.mark.parametrize(
    "mark", ["-", "—", ".", "Infinity", "-inf", "1e300", "#DIV/0!", "None", "missing"]
)
def test_any_mark_for_no_number_is_a_gap(mark, share):
    missing = 10 * share > ROWS % 10
    marked, empty = (np.where(missing, text, LEVELS.astype(str)) for text in (mark, ""))
    assert table(BLOCKS, a=NOISE, b=marked)[0].digests == table(BLOCKS, a=NOISE, b=empty)[0].digests


@pytest.mark.parametrize(
    "values", [["0", "1", "3+"], ["none", "1", "2"], ["3G", "4G", "5G"], "+-0"]
)
def test_a_few_values_that_are_not_all_numbers_are_categories(values):
    assert table(BLOCKS, a=NOISE, b=list(values) * 40)[1].inputs.shape[1] == 4


def test_columns_whose_names_differ_by_a_symbol_or_not_at_all_are_kept():
    values = np.c_[RNG.integers(50, size=(120, 5)), BLOCKS]
    np.savetxt("d", values, "%d", ",", header="n_?,n_&,%,mean,mean,label", comments="")
    assert both(*WORDS)[1].inputs.shape[1] == 5
    loaded, train = both(*WORDS, "data.input_column='n_&'")
    assert np.corrcoef(train.inputs[:, 0], values[train.rows - 2, 1])[0, 1] == pytest.approx(1)
    assert loaded.schema["columns"] == [("n_&", None)]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("sample", 3 * ROWS),
        ("order_no", np.cumsum(RNG.integers(1, 90, 120))),
        ("userId", ROWS // 10),
        ("patient", np.char.add("p", (ROWS // 10).astype(str))),
        ("timestamp", ROWS // 2),
        ("Time (s)", np.cumsum(RNG.exponential(size=120)).round(3)),
        ("week", BLOCKS * 2 + ROWS % 2),
        ("v", 1_700_000_000_000 + np.cumsum(RNG.integers(2000, size=120)) + 0.5),
        ("v", 20240101 + ROWS // 8),
        ("v", [f"{1 + row // 10}/3/2024" for row in ROWS]),
        ("capture_time", np.cumsum(RNG.exponential(size=120)).round(3)),
        ("round", ROWS // 8),
        ("week", np.array(["one", "two", "three", "four", "five", "six"])[ROWS // 20]),
        ("v", [f"2024-{1 + row // 10:02}" for row in ROWS]),
        ("speaker", np.array([4, 9, 1, 7, 2, 8, 3, 0, 5, 11, 10, 6])[ROWS // 10]),
        ("v", [f"10.0.0.{row // 10}" for row in ROWS]),
        ("Ticket", [f"PC {row}" if row % 4 == 0 else str(17000 + row % 60) for row in ROWS]),
        ("Order ID", [*map(str, ROWS[1:] // 2), "C59"]),
        ("label_checked", np.where(ROWS == 7, 2, BLOCKS)),
        ("v", np.array([7.5, 2, 5])[BLOCKS]),
        ("v", np.array(["q", "w", "e"])[BLOCKS]),
        ("v", np.array(["", "w", "e"])[BLOCKS]),
    ],
)
def test_a_time_an_identifier_or_a_copy_of_the_label_is_a_feature_only_if_named(name, values):
    loaded, train = table(BLOCKS, a=NOISE, **{name: values})
    assert loaded.digests == table(BLOCKS, a=NOISE)[0].digests and "left out" in loaded.note
    _, train = table(BLOCKS, f"data.input_column=[a,'{name}']", a=NOISE, **{name: values})
    assert train.inputs.shape[1] > 1


@pytest.mark.parametrize(("name", "values"), [("t_ms", 20 * ROWS + ROWS % 2), ("day", ROWS // 8)])
def test_the_clock_of_a_shuffled_log_is_left_out(name, values):
    order = np.random.default_rng(0).permutation(120)
    assert table(BLOCKS[order], a=NOISE, **{name: values[order]})[1].inputs.shape[1] == 1


def test_a_subject_with_a_target_of_its_own_is_left_out():
    targets = LEVELS[ROWS // 10] + NOISE
    assert table(targets, "task=regression", a=NOISE, subject=ROWS // 10)[1].inputs.shape[1] == 1


@pytest.mark.parametrize("law", [lambda d: -35 - 30 * np.log10(d), np.square])
def test_the_cause_of_a_target_without_noise_stays_a_feature(law):
    cause = (LEVELS - 59) * 10
    assert table(law(cause), "task=regression", a=NOISE, v=cause)[1].inputs.shape[1] == 2


def test_a_target_may_have_its_unit_in_each_cell():
    _, train = table([f"-{level} dBm" for level in LEVELS], "task=regression", a=NOISE)
    assert train.labels[:, 0] == pytest.approx(-LEVELS[train.rows - 2])


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "diabetes"])
def test_scikit_learns_tables_keep_every_feature_under_its_own_name(name):
    bundle = getattr(bundled, f"load_{name}")(as_frame=True)
    bundle.frame.to_csv("d")
    loaded, train = both(*WORDS, *["task=regression"] * (name == "diabetes"))
    names, (mean, spread) = [n for n, _ in loaded.preparation["columns"]], loaded.schema["moments"]
    assert names == list(bundle.data)
    assert train.inputs * spread + mean == pytest.approx(
        bundle.data.values[train.rows - 2], abs=1e-3
    )


def test_the_label_in_other_units_or_one_hot_is_left_out():
    milliwatts = [f"{value:.3g}" for value in 10 ** (-LEVELS / 10)]
    assert table(-LEVELS, "task=regression", a=NOISE, b=milliwatts)[1].inputs.shape[1] == 1
    assert table(BLOCKS, a=NOISE, b=BLOCKS == 0, c=(BLOCKS == 2) * 1)[1].inputs.shape[1] == 1


@pytest.mark.parametrize(
    ("name", "values", "labels"),
    [
        ("v", np.sort(LEVELS), BLOCKS),
        ("response_time", np.sort(LEVELS), BLOCKS),
        ("income", np.cumsum(RNG.integers(1, 90, 120)), BLOCKS),
        ("distance_m", 5 * ROWS, BLOCKS),
        ("v", np.cumsum(RNG.integers(1, 90, 120)), ROWS + 20 * NOISE > 60),
        ("v", ROWS / 10, ROWS + 20 * NOISE > 60),
        ("v", (BLOCKS == 1) * 1, BLOCKS),
        ("v", (ROWS > 60) * 1, (ROWS > 62) * 1),
        ("time", LEVELS, LEVELS + 5 * NOISE > 85),
        ("hour", ROWS % 4, BLOCKS),
        ("hour", ROWS % 24, ROWS % 24 > 11),
        ("group", np.array(["control", "treated"])[ROWS // 60], ROWS > 62),
        ("sensor", LEVELS[ROWS // 2], NOISE[ROWS // 2] > 0),
        ("T", LEVELS, LEVELS > 85),
        ("charge_time", LEVELS, LEVELS > 85),
        ("days_since_last_date", LEVELS.round(), BLOCKS),
        ("utc_offset", ROWS % 7 - 3, BLOCKS),
        ("TS", LEVELS, BLOCKS),
        ("NO", (LEVELS**2 // 30), BLOCKS),
        ("paid", np.random.default_rng(0).permutation(9000)[:120], BLOCKS),
        ("population", (LEVELS * 1.7e7).round() + 1, BLOCKS),
        ("carrier", 1.8e9 + 5e6 * (ROWS % 30), BLOCKS),
    ],
)
def test_a_strong_or_sorted_measurement_stays_a_feature(name, values, labels):
    assert len(table(labels, a=NOISE, **{name: values})[0].schema["columns"]) == 2


@pytest.mark.parametrize(
    ("name", "labels"),
    [("price", np.arange(9000) % 30), ("count", RNG.poisson(12, 9000).clip(2, 24) - 2)],
)
def test_common_whole_numbers_are_no_classes_if_named_or_shaped_as_a_quantity(name, labels):
    pd.DataFrame({"a": np.random.default_rng(0).random(9000), name: labels}).to_csv("d")
    with pytest.raises(SpflError, match="set task=regression"):
        both(*WORDS, f"data.label_column={name}")


def test_even_steps_through_blocks_of_classes_are_refused_as_a_possible_clock():
    with pytest.raises(SpflError, match=r"the column v runs on.*data\.input_column"):
        table(BLOCKS, a=NOISE, v=ROWS * 0.02)


@pytest.mark.parametrize(
    ("first", "label"), [("0.5,2.5,3", "3"), ("2,0.5,ok", "2"), ("1,2,ok", "2"), ("1,2,ok", "ok")]
)
def test_a_row_is_never_taken_for_a_missing_header(first, label):
    Path("d").write_text(
        f"{first}\n" + "".join(f"{k},{k % 7},{first.split(',')[2]}\n" for k in range(30))
    )
    with pytest.raises(SpflError, match="add a header"):
        both(*WORDS, f"data.label_column={label}")


def test_the_numbers_that_pandas_writes_are_a_header():
    pd.DataFrame(np.c_[NOISE, LEVELS, BLOCKS]).to_csv("d")
    assert (
        both(*WORDS, "data.label_column=2")[0].digests
        == table(BLOCKS, a=NOISE, b=LEVELS)[0].digests
    )


def test_a_flower_table_is_encoded_as_its_csv_file_and_dealt_by_its_labelled_rows():
    pytest.importorskip("flwr_datasets")
    Path("d").mkdir()
    labels = np.where(ROWS % 30, np.array(["x", "y", "z"])[BLOCKS], "")
    columns = {"id": ROWS, "a": np.where(ROWS % 9, NOISE, np.nan), "site": ["N", "S"] * 60}
    pd.DataFrame(columns).assign(label=labels).to_csv("d/train.csv", index=False)
    by_label = "data.partitioner._target_=flwr_datasets.partitioner.NaturalIdPartitioner"
    words = "data=flwr", "data.dataset=d", by_label
    (ours, train), (theirs, expected) = both(*words), both(*WORDS)
    assert ours.digests == theirs.digests and (train.inputs == expected.inputs).all()
    shards = datasets.shards(settings_of(*words), train, 3)
    assert sorted(np.unique(train.labels[shard]).tolist() for shard in shards) == [[0], [1], [2]]


def test_gaps_take_the_training_mean_and_text_is_one_hot():
    train = with_column("band", "LLHH", TRAIN.replace("0.5", "NA")) + "L,1,1,\n"
    write(train, with_column("band", "HL", TEST.replace("2.5", "")))
    loaded, train = both(*WORDS)
    volts = np.array([1.5, 4.25, 0.25])
    assert train.inputs[:, 2] == pytest.approx([0, *(volts - 2) / volts.std()])
    assert loaded.test.inputs[0, :3].tolist() == [1, -1, 0]
    assert "column's mean in 1 train rows" in loaded.note and warned(loaded, "no label: 6")


def test_a_test_sets_categories_are_matched_by_spelling_or_named():
    train = with_column("band", ["low", "low", "high", "high"])
    write(train, with_column("band", ["High.", "mid"], TEST))
    loaded, _ = both(*WORDS)
    assert loaded.test.inputs[:, :2].tolist() == [[1, -1], [-1, -1]]
    assert "mid in band count as none" in loaded.note
    write(train, with_column("band", "HL", TEST))
    with pytest.raises(SpflError, match=r"test\.csv: band has h, l for high, low"):
        both(*WORDS)


def test_the_features_are_neither_the_labels_nor_none():
    with pytest.raises(SpflError, match="names label, which gives the labels"):
        table(BLOCKS, "data.input_column=[a,label]", a=NOISE)
    with pytest.raises(SpflError, match=r"once b \(empty\), id \(an identifier\) is left out"):
        table(BLOCKS, id=ROWS, b="")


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
        (TRAIN.replace("3400", "-3400").replace("2000", "(2000)"), "line 4.*may not be negative"),
        (TRAIN.replace("0.5", '"0.5').replace("9000", '9000"'), "line 5 is not closed"),
        (TRAIN.replace("1.5", "1,5"), "line 3 has more values"),
        (TRAIN.replace("hertz", "label"), "label appears twice"),
        (TRAIN.replace("hertz,label", "class,target"), "set data.label_column"),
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
