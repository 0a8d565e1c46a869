import shutil
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from loading import both, on_device, on_server, warned
from PIL import Image

from spfl import SpflError
from spfl.workload import image_file

# Naming the loss lets a test have a single class.
WORDS = "data=folder", "data.root=d", "data.image_size=8", "task.loss=cross_entropy"
RAMP = np.rint(np.linspace(0, 255, 64)).reshape(8, 8)
COLOURS = np.stack([RAMP, RAMP.T, 255 - RAMP], -1)


def place(name):
    (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    return path


def pillow(path, pixels, **options):
    Image.fromarray(pixels).save(path, **options)


def tiff(path, pixels, **options):
    tifffile.imwrite(path, pixels, photometric="rgb" if pixels.ndim == 3 else None, **options)


def planar(path, pixels):
    tiff(path, pixels.transpose(2, 0, 1), planarconfig="separate")


def png16(path, pixels):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    kind = {2: 4, 3: 2, 4: 6}[pixels.shape[2]]
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels)
    head = b"IHDR" + struct.pack(">2I5B", 8, 8, 16, kind, 0, 0, 0)
    chunks = map(chunk, (head, b"IDAT" + zlib.compress(rows), b"IEND"))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunks))


def noise(*folders, count=2):
    for folder in folders:
        rng = np.random.default_rng(zlib.crc32(folder.encode()))
        for index in range(count):
            pillow(place(f"d/{folder}/{index}.png"), rng.integers(256, size=(8, 8), dtype="u1"))


def deep(levels, low, high, dtype):
    values = low + levels / 255 * (high - low)
    return (values if np.dtype(dtype).kind == "f" else np.rint(values)).astype(dtype)


@pytest.mark.parametrize(
    ("save", "suffix", "levels", "low", "high", "dtype"),
    [
        (pillow, "png", RAMP, 0, 65535, "u2"),
        (pillow, "png", RAMP, 0, 4095, "u2"),
        (pillow, "png", RAMP, 0, 255, "u2"),
        (pillow, "tif", RAMP, 0, 1023, "i4"),
        (lambda p, a: pillow(p, a, compression="tiff_lzw"), "tif", RAMP, 0, 4095, "u2"),
        (lambda p, a: pillow(p, a, compression="tiff_lzw"), "tif", RAMP, 0, 1, "f4"),
        (lambda p, a: tiff(p, a, byteorder=">"), "tif", RAMP, 0, 4095, "u2"),
        (tiff, "tif", RAMP, -1024, 3071, "i2"),
        (tiff, "tif", RAMP, -128, 127, "i1"),
        (tiff, "tif", RAMP, 0, 2**32 - 1, "u4"),
        (tiff, "tif", RAMP, 30000, 31020, "u2"),
        (pillow, "tif", RAMP, 0, 1, "f4"),
        (pillow, "tif", RAMP, 0, 255, "f4"),
        (tiff, "tif", RAMP, -1, 1, "f8"),
        (tiff, "tif", RAMP, 0, 1e-6, "f4"),
        (tiff, "tif", RAMP, 0, 1, "f2"),
        (tiff, "tif", COLOURS, 0, 1, "f4"),
        (tiff, "tif", COLOURS, 0, 4095, "u2"),
        (planar, "tif", COLOURS, 0, 4095, "u2"),
        (png16, "png", COLOURS, 0, 4095, "u2"),
        (png16, "png", COLOURS, 0, 65535, "u2"),
        (lambda p, a: png16(p, np.dstack([a, a * 0 + 65535])), "png", RAMP, 0, 4095, "u2"),
        (np.save, "npy", COLOURS, 0, 1, "f8"),
    ],
)
def test_every_depth_gives_the_same_picture(save, suffix, levels, low, high, dtype):
    # The test image is dim, and must stay so: the scale is the data set's, not its own.
    for split, shown in (("train", levels), ("test", levels // 2)):
        save(place(f"d/{split}/a/x.{suffix}"), deep(shown, low, high, dtype))
    loaded, train = both(*WORDS)
    for examples, shown in ((train, levels), (loaded.test, levels // 2)):
        assert (examples.inputs[0].transpose(1, 2, 0) == np.atleast_3d(shown)).all()
    assert f"from {low:g} to {high:g}, inferred" in loaded.note


def test_sixteen_bit_colour_in_a_compression_that_only_pillow_reads(monkeypatch):
    def refuse(path):
        raise ValueError("requires the 'imagecodecs' package")

    monkeypatch.setattr(image_file, "_tiff", refuse)
    pixels = deep(COLOURS, 0, 4095, "u2")
    for options in ({}, {"compression": "zlib"}, {"compression": "zlib", "byteorder": ">"}):
        tiff("x.tif", pixels, **options)
        assert (image_file.decode("x.tif")[0] == pixels).all()


@pytest.mark.parametrize("turn", range(1, 9))
def test_deep_images_are_turned_as_pillow_turns_bytes(turn):
    for name, dtype in (("a.tif", "u1"), ("b.tif", "u2")):
        tiff(name, RAMP.astype(dtype), extratags=[(274, "H", 1, turn)])
    assert (
        image_file.decode("b.tif")[0][..., 0] == np.asarray(image_file.decode("a.tif")[0])
    ).all()


def test_modes_and_depths_may_be_mixed():
    mask = RAMP > 127
    plain = Image.fromarray(mask.astype("u1") * 255)
    for mode in ("1", "P", "CMYK", "LA", "RGB"):
        plain.convert(mode).save(place(f"d/train/a/{mode}.tif"))
    tiff("d/train/a/twelve.tif", mask.astype("u2") * 4095)
    tiff("d/train/a/float.tif", mask.astype("f4"))
    plain.save("d/train/a/preview.tif", save_all=True, append_images=[plain.resize((2, 2))])
    plain.save("d/train/a/moving.gif", save_all=True, append_images=[plain.rotate(90)])
    for name, kind in (("x.jp2", "JPEG2000"), ("x.tga", "TGA"), ("no suffix", "PNG")):
        plain.save(f"d/train/a/{name}", kind)
    noise("test/a")
    _, train = both(*WORDS)
    assert len(train) == 12 and (train.inputs == 255 * mask).all()
    plain.save("d/train/a/pages.tif", save_all=True, append_images=[plain.rotate(90)])
    with pytest.raises(SpflError, match=r"pages\.tif has several pages"):
        both(*WORDS)


@pytest.mark.parametrize("words", [(), ("data.pixel_range=[0,1]",)])
def test_masks_of_ones_are_stretched(words):
    for split, mask in (("train", RAMP > 99), ("test", RAMP > 199)):
        pillow(place(f"d/{split}/a/x.png"), mask.astype("u1"))
    assert (both(*WORDS, *words)[1].inputs == 255 * (RAMP > 99)).all()


def test_a_hot_pixel_darkens_no_image():
    hot = deep(RAMP, 0, 1023, "u2")
    hot[7, 7] = 65535
    pillow(place("d/train/a/x.png"), hot)
    pillow(place("d/test/a/x.png"), deep(RAMP.T, 0, 1023, "u2"))
    loaded, train = both(*WORDS)
    assert (train.inputs == RAMP).all() and (loaded.test.inputs == RAMP.T).all()


def test_pixels_that_cannot_be_shown_are_named():
    noise("train/a", "test/a")
    tiff("d/train/a/x.tif", np.where(RAMP > 9, RAMP, np.nan).astype("f4"))
    with pytest.raises(SpflError, match=r"x\.tif is broken: it has NaN"):
        both(*WORDS)


def test_floats_on_two_scales_do_not_pass_in_silence():
    for split, white in (("train", 1), ("test", 255)):
        tiff(place(f"d/{split}/a/x.tif"), deep(RAMP, 0, white, "f4"))
    with pytest.raises(SpflError, match=r"0 to 255, .*train/a/x\.tif would be nearly blank"):
        both(*WORDS)
    for number in range(20):
        tiff(f"d/train/a/{number}.tif", deep(RAMP.T, 0, 255, "f4"))
    with pytest.raises(SpflError, match=r"x\.tif would be nearly blank"):
        both(*WORDS)


def test_a_device_takes_the_servers_scale_and_classes():
    for name in "ab":
        tiff(place(f"d/test/{name}/x.tif"), deep(RAMP, 0, 4095, "u2"))
    tiff(place("own/train/b/x.tif"), deep(RAMP // 5, 0, 4095, "u2"))
    server = on_server(*WORDS)
    own = on_device(server, "own", *WORDS)
    assert list(server.digests) == ["test data"] and own.classes == ["a", "b"]
    assert own.labels.tolist() == [1] and (own.inputs == RAMP // 5).all()

    tiff("own/train/b/x.tif", deep(RAMP, 0, 16383, "u2"))
    with pytest.raises(SpflError, match=r"0 to 16383, but the server's run from 0 to 4095"):
        on_device(server, "own", *WORDS)
    words = *WORDS, "data.pixel_range=[0,16383]"
    assert (on_device(on_server(*words), "own", *words).inputs == RAMP).all()
    Path("own/train/b").rename("own/train/c")
    with pytest.raises(SpflError, match="'c', which is not one of the server's classes"):
        on_device(on_server(*words), "own", *words)


def test_links_are_followed_once_and_never_in_a_loop(tmp_path):
    noise("train/a", "train/b", "test/a", "test/b", "more")
    shutil.move("d/more", "more")
    shutil.copytree("more", "d/train/a/more")
    copied, expected = both(*WORDS)
    shutil.rmtree("d/train/a/more")
    links = {"a/more": "more", "a/self": "d/train/a", "b/up": "d", "all": "d"}
    for link, target in links.items():
        Path("d/train", link).symlink_to(tmp_path / target)
    loaded, train = both(*WORDS)
    assert (train.inputs == expected.inputs).all() and loaded.digests == copied.digests
    Path("d/train/b/gone").symlink_to("nowhere")
    with pytest.raises(SpflError, match="gone is a broken link"):
        both(*WORDS)


@pytest.mark.parametrize(
    "splits", [("train", "val"), ("Training", "Valid"), ("seg_train", "seg_test")]
)
def test_other_names_for_the_splits(splits):
    noise(*(f"{splits[0]}/{name}" for name in "ab"), count=3)
    for name in "ab":
        pillow(place(f"d/{splits[1]}/{name}/x.png"), RAMP.astype("u1"))
    loaded, train = both(*WORDS)
    assert len(train) == 6 and (loaded.test.inputs == RAMP).all() and splits[1] in loaded.note


def test_an_unlabelled_test_folder_is_never_scored():
    noise("train/a", "train/b", "test/images", "later/a", "later/b")
    with pytest.raises(SpflError, match=r"No test class \(images\) is a training class"):
        both(*WORDS)
    Path("d/later").rename("d/val")
    loaded, _ = both(*WORDS)
    assert loaded.test.classes == ["a", "b"] and "skipped the folders test" in loaded.note


def test_what_is_skipped_or_in_one_split_is_said():
    noise("train/a", "train/b", "test/a", "test/c")
    for name in ("a/notes.txt", "a/0.heic", "loose.png"):
        Path("d/train", name).touch()
    loaded, _ = both(*WORDS)
    assert loaded.note.startswith("4 training and 4 test examples of shape 3x8x8, 3 classes")
    assert "1 .heic, 1 .txt" in loaded.note and "loose.png" in loaded.note
    assert warned(loaded, "no training examples: c") and warned(loaded, "no test examples: b")


@pytest.mark.parametrize(
    ("names", "said"),
    [
        ("a/x.heic", r"x\.heic cannot be read"),
        ("a/x.npy a/y.npy a/z.npy", r"x\.npy and 2 more cannot be read"),
        ("x.png y.png", "lie in no class's folder"),
        ("test/x.png", "test may be a class, or a test set"),
    ],
)
def test_images_that_would_be_lost_or_mislabelled_are_refused(names, said):
    noise("a", "b")
    for name in names.split():
        place(f"d/{name}").touch()
    with pytest.raises(SpflError, match=said):
        both(*WORDS)


def test_a_flat_test_folder_beside_train_is_skipped_and_spellings_of_a_class_meet():
    noise("train/cat", "train/Dog", "test", count=5)
    loaded, train = both(*WORDS)
    assert (len(train), len(loaded.test), train.classes) == (8, 2, ["Dog", "cat"])
    noise("val/Cat", "val/dog", count=1)
    assert both(*WORDS)[0].test.labels.tolist() == [1, 0]


def test_an_image_that_was_saved_twice_is_never_both_trained_on_and_scored():
    noise("a", "b", count=10)
    for path in list(Path("d").glob("*/*")):
        Image.open(path).save(path.with_suffix(".bmp"))
    loaded, train = both(*WORDS)
    trained, tested = ({row.tobytes() for row in part.inputs} for part in (train, loaded.test))
    assert (len(trained), len(tested), len(trained | tested)) == (16, 4, 20)


def test_class_folders_without_a_split_are_held_out():
    noise("car", "ship", "train", count=10)
    loaded, train = both(*WORDS)
    assert loaded.test.classes == ["car", "ship", "train"] and "no test split" in loaded.note
    assert np.bincount(loaded.test.labels).tolist() == [2, 2, 2]
    assert len({row.tobytes() for row in (*train.inputs, *loaded.test.inputs)}) == 30
    # A device that holds the very same folder leaves the test set out. Another trains on all.
    shutil.copytree("d", "own")
    assert (on_device(loaded, "own", *WORDS).inputs == train.inputs).all()
    shutil.rmtree("own/car")
    assert len(on_device(loaded, "own", *WORDS)) == 20


def test_splits_one_level_down_are_not_taken_for_classes():
    noise("set/train/a", "set/test/a", "other")
    with pytest.raises(SpflError, match="one level down"):
        both(*WORDS)
