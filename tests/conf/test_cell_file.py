import pytest

from spfl import Channel, SpflError

PLAIN = "device,distance_m,power_dbm\n0,120.5,-4\n1,1300,2.5\n"


def read(tmp_path, text, encoding="utf-8", devices=None):
    (tmp_path / "cell.csv").write_bytes(text.encode(encoding))
    cell = Channel(cell_file="cell.csv").link(devices).cell
    return cell.distance_m.tolist(), cell.power_dbm.tolist()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "Halle Süd, 2. Stock\r\n\r\n" + PLAIN.replace("\n", "\r\n"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t").upper().replace("\n", "\r"),
        'Device,"Distance (m)",Power [dBm],note\n,,,\n2,"1,300",2.5,far\n1, 120.5 ,,\n\n',
        "device,distance_m,power_dbm\n,[m],dBm\n0,120.5,(4)\n1,1300,2.5\n",
        "device,distance_m,power_dbm\n0,120.5 m,4-\n1,1300 m,2.5\n",
        "sep=;\ndevice;distance_m;power_dbm\n0;120,5;-4\n1;1.300;+2,5\n",
    ],
)
def test_files_as_people_save_them(text, encoding, tmp_path):
    assert read(tmp_path, text, encoding) == ([120.5, 1300], [-4, 2.5])


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (
            "device;distance_m\n0;1.300\n",
            "line 2, distance_m='1.300' could be decimals or thousands",
        ),
        ("device;distance_m\n0;1.5\n1;2,5\n", "mixes decimal"),
        ("device,distance_m\n0,120,5\n", "line 2 has more values"),
        ("device,distance\n0,5\n", "distance_m"),
        ("device,distance_m,power_mw\n0,5,1\n", "name it power_dbm"),
        ("device,distance_m\n0,5\n0,6\n", "line 3 lists device 0 again"),
        ("device,distance_m\n0,5\n2,6\n", "device 1 is missing"),
        ("device,distance_m\n-,km\n0,5\n", "distance_m is in km"),
        ("device,distance_m\n0,5 ft\n", "distance_m is in ft"),
        ("device,distance_m\n0,-5\n", "not between"),
        ("device,distance_m\n0,nan\n", "not a number"),
        ("device,distance_m\n", "no devices"),
    ],
)
def test_an_unclear_file_is_refused_with_the_cause(text, said, tmp_path):
    with pytest.raises(SpflError, match=said):
        read(tmp_path, text)


def test_the_number_of_devices_must_agree(tmp_path):
    with pytest.raises(SpflError, match=r"devices=3, but cell\.csv lists 2"):
        read(tmp_path, PLAIN, devices=3)


def budgets(tmp_path, text, **channel):
    (tmp_path / "cell.csv").write_text(text)
    link = Channel(**{"name": "budget", "cell_file": "cell.csv"} | channel).link()
    return [None if b is None else b.tolist() for b in (link.uplink_bytes, link.downlink_bytes)]


@pytest.mark.parametrize(
    "text",
    [
        "device,uplink_bytes,downlink_bytes\n0,2000,\n1,,500\n",
        'Tariffs\n\nDevice,Uplink (bytes),Downlink [Bytes],distance_m\n2,,500,?\n1,"2,000.0",,\n',
        "device;uplink_bytes;downlink_bytes\n;B;bytes/round\n0;2.000,00;\n1;;5e2\n",
        'device,uplink_bytes,downlink_bytes\n0,"2,000",\n1,,500\n',
        "device;uplink_bytes;downlink_bytes\n0;2.000;\n1;;500\n",
        "device\tuplink_bytes\tdownlink_bytes\n0\t2000 bytes\n1\t\t500 B\n",
    ],
)
def test_a_blank_budget_is_the_runs_and_no_distance_is_needed(text, tmp_path):
    assert budgets(tmp_path, text, uplink_bytes=70) == [[2000, 70], [float("inf"), 500]]


def test_a_radio_takes_a_budget_for_the_downlink_alone(tmp_path):
    text = "device,distance_m,uplink_bytes,downlink_bytes\n0,5,,900\n1,6,,\n"
    assert budgets(tmp_path, text, name="wireless", downlink_bytes=400) == [None, [900, 400]]
    with pytest.raises(SpflError, match="Add channel=budget"):
        budgets(tmp_path, text.replace(",,900", ",50,900"), name="wireless")
    notes = "device,distance_m,upload_mb,download_mbps\n0,5,3,20\n"
    assert budgets(tmp_path, notes, name="wireless") == [None, None]
    assert budgets(tmp_path, PLAIN, uplink_bytes=70) == [[70, 70], None]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("device,uplink_bytes\n0,200.5\n", "not a whole number"),
        ("device,uplink_bytes\n0,0\n", "not between"),
        ("device,uplink_bytes\n0,2 kB\n", "uplink_bytes is in kB"),
        ("device,uplink_bytes\n0,2000 b\n", "uplink_bytes is in b"),
        ("device,uplink_kb,downlink_bytes\n0,2,500\n", "name it uplink_bytes"),
        ("device,uplink_bytes,Downlink\n0,200,500\n", "name it downlink_bytes"),
        ("device;uplink_bytes\n0;500.000\n", "decimals or thousands"),
        ("device,uplink_bytes\n#REF!,500\n1,600\n", "line 2 begins with the spreadsheet's error"),
        ("device,quota\n0,2000\n", "no column uplink_bytes"),
    ],
)
def test_an_unclear_budget_is_refused_with_the_cause(text, said, tmp_path):
    with pytest.raises(SpflError, match=said):
        budgets(tmp_path, text)
