"""Activations of all-MiniLM-L6-v2 on the messages of the gettext catalogs and their translations.

The model is by Sentence Transformers, and the messages by each package's authors and translators.
Activations are computed once and cached.
"""

from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot

import torchsketch as ts
from benchmarks._fashion import CACHE, Views
from examples import minilm, topics

PAIRS, TOKENS, CLASSES = 32_000, 60_000, 20
MASK = ts.Layer("", of="input", key="attention_mask")


def token_layers() -> Views:
    """The feed-forward activations of the second and fifth layers, 1,536 wide, token by token."""
    return _split(_tokens()["second"], _tokens()["fifth"])


def token_ids() -> Tensor:
    """The number of each of those tokens in the vocabulary."""
    return _tokens()["ids"][:, 0].long()


def token_windows() -> Views:
    """The same two layers over eight tokens in a row, 12,288 wide, at every second token."""
    windows = (
        _tokens()[name].flatten().unfold(0, 8 * 1536, 2 * 1536) for name in ("second", "fifth")
    )
    return _split(*windows)


def token_stream(n: int, width: int) -> list[Tensor]:
    """The same two layers at any width: a row holds a token and then those that follow it."""
    layers = (_tokens()[name].flatten() for name in ("second", "fifth"))
    return [one.unfold(0, width, 1536)[:n].contiguous() for one in layers]


def tokens_and_next() -> Views:
    """Both of those layers, against the next token: one of the commonest, or any other."""
    found = _tokens()
    following = token_ids().roll(-1)
    hits = following[:, None] == following.bincount().topk(CLASSES - 1).indices
    labels = torch.where(hits.any(1), hits.byte().argmax(1), CLASSES - 1)
    return _split(torch.cat([found["second"], found["fifth"]], dim=1), one_hot(labels).float())


def token_blocks() -> list[Tensor]:
    """The tokens after each of the six blocks, 384 wide."""

    def compute() -> list[Tensor]:
        layers = {
            str(i): ts.Layer(f"encoder.layer.{i}", reduce="tokens", mask=MASK) for i in range(6)
        }
        return list(_record([pair[0] for pair in pairs()[:1000]], layers).values())

    return _cached("blocks", compute)


def sentence_pairs(fitted: int | None = None) -> Views:
    """The means of all six layers over an English sentence and over its translation, 2,304 wide."""

    def compute() -> list[Tensor]:
        layers = {
            str(i): ts.Layer(f"encoder.layer.{i}", reduce="mean_tokens", mask=MASK)
            for i in range(6)
        }
        return [_record_by_length(one, layers) for one in zip(*pairs()[:PAIRS], strict=True)]

    views = _split(*_cached("sentences", compute))
    return views._replace(x=views.x[:fitted], y=views.y[:fitted])


def embeddings(chosen: list[tuple[str, str]], name: str = "embeddings") -> list[Tensor]:
    """The model's own sentence embeddings of both languages, 384 wide and of unit length."""

    def embed(sentences: tuple[str, ...]) -> Tensor:
        last = {"last": ts.Layer("encoder.layer.5", reduce="mean_tokens", mask=MASK)}
        return normalize(_record_by_length(sentences, last))

    return _cached(f"{name}-{len(chosen)}", lambda: list(map(embed, zip(*chosen, strict=True))))


@cache
def _tokens() -> dict[str, Tensor]:
    def compute() -> dict[str, Tensor]:
        names = {"second": "1.intermediate", "fifth": "4.intermediate"}
        sources = {
            key: ts.Layer(f"encoder.layer.{name}", reduce="tokens", mask=MASK)
            for key, name in names.items()
        }
        ids = lambda model, batch, outputs: batch["input_ids"].reshape(-1, 1)  # noqa: E731
        rows = _record([pair[0] for pair in pairs()[-TOKENS // 12 :]], sources | {"ids": ids})
        return {name: part[:TOKENS].clone() for name, part in rows.items()}

    return _cached("tokens", compute)


@cache
def pairs(language: str = "fr") -> list[tuple[str, str]]:
    return topics.read_pairs(topics.LOCALES / language / "LC_MESSAGES")


def _record_by_length(sentences: tuple[str, ...], sources: dict) -> Tensor:
    """A row for each sentence, with the sources side by side. Sorting saves most of the padding."""
    order = torch.tensor([len(one) for one in sentences]).argsort()
    rows = _record([sentences[i] for i in order], sources)
    return torch.cat(list(rows.values()), dim=1)[order.argsort()]


def _record(sentences: list[str], sources: dict) -> dict[str, Tensor]:
    tokenizer, model = minilm.load()
    settings = {"padding": True, "truncation": True, "max_length": 32, "return_tensors": "pt"}
    steps = []
    with torch.no_grad(), ts.Recorder(model, **sources) as recorder:
        for start in range(0, len(sentences), 64):
            batch = tokenizer(sentences[start : start + 64], **settings)
            steps.append(recorder.rows(batch, model(**batch)))
    return {name: torch.cat([step[name] for step in steps]) for name in sources}


def _cached(name: str, compute):
    path = CACHE / f"minilm-{name}.pt"
    if not path.exists():
        print(f"Running the model once, for the cache in {CACHE}", flush=True)
        CACHE.mkdir(exist_ok=True)
        torch.save(compute(), path)
    return torch.load(path, mmap=True)


def _split(x: Tensor, y: Tensor) -> Views:
    fitted = len(x) * 4 // 5
    return Views(x[:fitted], y[:fitted], x[fitted:], y[fitted:])
