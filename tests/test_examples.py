"""Each example runs, on fewer images, and prints what it sets out to show."""

import gzip
import importlib
import re
import socket
import struct
import warnings

import pytest
import torch
from matplotlib.image import imread

from tests.lightning.processes import ROOT, run_python

pytestmark = pytest.mark.filterwarnings("error::torchsketch.SketchWarning")


def example(name):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "examples")
        return importlib.import_module(name)


def numbers(output, after):
    """The first number that follows each match of ``after``."""
    return [float(text) for text in re.findall(rf"{after}\s+([\d.]+)", output)]


def idx_bytes(values):
    header = struct.pack(f">2xBB{values.ndim}I", 8, values.ndim, *values.shape)
    return header + values.to(torch.uint8).numpy().tobytes()


@pytest.fixture(scope="module")
def packaged():
    return example("digits").load(None, 1250)[0].tensors


@pytest.fixture(scope="module")
def data(packaged, tmp_path_factory):
    """A thousand of the packaged digits as IDX files, one gzipped, which load much faster."""
    images, labels = packaged
    folder = tmp_path_factory.mktemp("digits")
    pixels = idx_bytes((255 * images[:, 0]).round())
    (folder / "train-images-idx3-ubyte.gz").write_bytes(gzip.compress(pixels))
    (folder / "train-labels-idx1-ubyte").write_bytes(idx_bytes(labels))
    return str(folder)


def test_idx_files_give_back_the_images_with_their_labels(packaged, data, tmp_path):
    train, held_out = example("digits").load(tmp_path / data, 5000)
    assert (len(train), len(held_out)) == (800, 200)

    def as_set(images, labels):
        return {(a.numpy().tobytes(), int(b)) for a, b in zip(images, labels, strict=True)}

    assert as_set(*train.tensors) | as_set(*held_out.tensors) == as_set(*packaged)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "has no IDX file"),
        (b"some other kind of file", "is not an IDX file"),
        (idx_bytes(torch.zeros(3, 28, 28))[:-1], "it announces"),
    ],
    ids=["missing", "foreign", "truncated"],
)
def test_a_bad_folder_is_explained(tmp_path, content, message):
    if content is not None:
        (tmp_path / "train-images-idx3-ubyte").write_bytes(content)
    with pytest.raises(SystemExit, match=message):
        example("digits").load(tmp_path, 100)


def test_two_towers_comes_near_exact_cca(data, tmp_path, capsys):
    figure = tmp_path / "figure.png"
    options = ["--epochs", "4", "--channels", "4", "--size", "32", "--figure", str(figure)]
    example("two_towers").main(["--data", data, *options])
    output = capsys.readouterr().out
    for head, method in (("CCA", "logged"), ("PLS", "sketch")):
        (found,), (exact,) = numbers(output, f"{head} {method}"), numbers(output, f"{head} exact")
        assert exact > 0.5
        assert found > 0.95 * exact
    assert 0 < numbers(output, "actual")[0] <= numbers(output, "certified")[0]
    assert imread(figure).std() > 0


def test_collapse_watch_shows_the_collapse_that_the_loss_hides(data, capsys, tmp_path):
    """Too narrow to be sketched, for speed. tests/monitors has the tail's accuracy."""
    options = ["--epochs", "6", "--width", "128", "--figure", str(tmp_path / "figure.png")]
    example("collapse_watch").main(["--data", data, *options])
    last_rows = re.findall(r"^ +6 +(.*)$", capsys.readouterr().out, flags=re.MULTILINE)
    healthy, partial, full = ([float(text) for text in row.split()] for row in last_rows)
    assert full[0] < partial[0] < healthy[0]  # the loss hides it
    assert full[1] < healthy[1] / 100
    assert full[2] < partial[2] < healthy[2] == pytest.approx(healthy[3], rel=0.01)
    assert imread(tmp_path / "figure.png").std() > 0


def test_online_probe_logs_nearly_the_offline_accuracy(data, capsys):
    example("online_probe").main(["--data", data, "--epochs", "1", "--channels", "8"])
    output = capsys.readouterr().out.replace("%", "")
    logged, offline = (
        torch.tensor(
            [list(map(float, row.split())) for row in re.findall(rf"{kind} \w+(.*)", output)]
        )
        for kind in ("logged", "offline")
    )
    assert logged.shape == (3, 3)
    assert logged[:, :2].min() > 60
    assert (offline - logged)[:, :2].max() < 4  # on 200 images, whose standard error is 3
    torch.testing.assert_close(logged[:, 2], offline[:, 2], rtol=0.02, atol=1)


def test_plain_loop_pools_the_ranks_under_torchrun(data, tmp_path, capsys):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    script = [ROOT / "examples/plain_loop.py", "--data", data]
    output = run_python(*torchrun, f"--master-port={port}", *script, cwd=tmp_path)
    assert "800 images pooled, 400 of them from rank 0" in output

    example("plain_loop").main(["--data", data])
    alone = capsys.readouterr().out
    assert numbers(output, "refined:") == pytest.approx(numbers(alone, "refined:"), abs=0.02)
    assert numbers(output, "refined:") > numbers(output, "one pass:")


def catalog_bytes(pairs):
    """A gettext .mo file: a header, a table of lengths and offsets for each side, the strings."""
    texts = [text.encode() for side in zip(*pairs, strict=True) for text in side]
    offset, table = 28 + 8 * len(texts), b""
    for text in texts:
        table += struct.pack("<2I", len(text), offset)
        offset += len(text) + 1
    header = struct.pack("<7I", 0x950412DE, 0, len(pairs), 28, 28 + 8 * len(pairs), 0, 0)
    return header + table + b"\0".join(texts) + b"\0"


def test_align_languages_raises_the_recall(tmp_path, capsys):
    english = [
        "red",
        "green",
        "old",
        "small",
        "cat",
        "dog",
        "house",
        "tree",
        "sleeps",
        "sings",
        "falls",
        "waits",
    ]
    french = [
        "rouge",
        "vert",
        "vieux",
        "petit",
        "chat",
        "chien",
        "maison",
        "arbre",
        "dort",
        "chante",
        "tombe",
        "attend",
    ]
    sentences = [torch.randperm(12)[: 4 + i % 3].sort().values for i in range(500)]
    pairs = [tuple(" ".join(w[i] for i in each) for w in (english, french)) for each in sentences]
    folder = tmp_path / "fr" / "LC_MESSAGES"
    folder.mkdir(parents=True)
    (folder / "words.mo").write_bytes(catalog_bytes(pairs))

    main = example("align_languages").main
    with warnings.catch_warnings():  # twelve words span few dimensions, so the rows are enough
        warnings.simplefilter("error", UserWarning)
        main(["--locales", str(tmp_path)])
    output = capsys.readouterr().out
    assert numbers(output, "after CCA:")[0] > 90 > numbers(output, "as embedded:")[0]
    with pytest.raises(SystemExit, match="save_pretrained"):
        main(["--locales", str(tmp_path), "--model", str(tmp_path)])


def test_layer_similarity_falls_with_distance(tmp_path, capsys):
    pairs = [
        (f"there are {i} files in {i * i} folders", f"il y a {i} fichiers") for i in range(200)
    ]
    (tmp_path / "fr" / "LC_MESSAGES").mkdir(parents=True)
    (tmp_path / "fr" / "LC_MESSAGES" / "words.mo").write_bytes(catalog_bytes(pairs))
    options = [
        "--locales",
        str(tmp_path),
        "--sentences",
        "40",
        "--figure",
        str(tmp_path / "map.png"),
    ]
    example("layer_similarity").main(options)
    output = capsys.readouterr().out
    first, last = (re.search(rf"block {i} +384 +\d+ +(\S+)", output)[1] for i in (0, 5))
    assert 1 > float(first) > float(last) > 0
    assert imread(tmp_path / "map.png").std() > 0


def test_compress_layers_comes_near_the_exact_compression(tmp_path, capsys):
    pairs = [
        (f"there are {i} files in {i * i} folders", f"il y a {i} fichiers") for i in range(200)
    ]
    (tmp_path / "fr" / "LC_MESSAGES").mkdir(parents=True)
    (tmp_path / "fr" / "LC_MESSAGES" / "words.mo").write_bytes(catalog_bytes(pairs))
    example("compress_layers").main(
        ["--locales", str(tmp_path), "--keep", "0.1", "--sentences", "50"]
    )
    output = capsys.readouterr().out
    plain, sketched, exact = (
        numbers(output, f"{method}: perplexity")[0] for method in ("plain SVD", "sketch", "exact")
    )
    assert sketched < 1.07 * exact < plain / 2


def test_topics_pairs_each_word_with_its_translation(tmp_path, capsys):
    words = [a + b + c for a in "bcdfgh" for b in "aeiou" for c in "klmnprstvw"]
    sentences = [[words[i] for i in torch.randperm(len(words))[:4]] for _ in range(3000)]
    for index, sentence in enumerate(sentences[:150]):  # each of three topics dwells on one word
        sentence += 4 * [words[index % 3]]
    pairs = [(" ".join(each), " ".join(f"{word}ique" for word in each)) for each in sentences]
    folder = tmp_path / "fr" / "LC_MESSAGES"
    folder.mkdir(parents=True)
    (folder / "good.mo").write_bytes(catalog_bytes(pairs))
    (folder / "bad.mo").write_bytes(b"ab")

    example("topics").main(["--locales", str(tmp_path), "--topics", "3"])
    output = capsys.readouterr().out
    assert "Skipping bad.mo" in output
    topics = [line.split() for line in output.splitlines()[-3:]]
    assert all(float(row[0]) > 0.99 and row[4] == row[1] + "ique" for row in topics)
    with pytest.raises(SystemExit, match="too few"):
        example("topics").main(["--locales", str(tmp_path), "--language", "de"])
