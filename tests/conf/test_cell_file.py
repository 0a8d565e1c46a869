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
