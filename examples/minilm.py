"""The pretrained all-MiniLM-L6-v2 of Sentence Transformers, or a model of your own."""

import transformers

NAME = "sentence-transformers/all-MiniLM-L6-v2"


def load(name: str = NAME, kind: type = transformers.AutoModel) -> tuple:
    """The tokenizer and the model, in evaluation mode, from a folder or the Hugging Face Hub."""
    transformers.logging.disable_progress_bar()
    try:
        model = kind.from_pretrained(name)
        return transformers.AutoTokenizer.from_pretrained(name), model.eval()
    except (OSError, ValueError) as error:
        raise SystemExit(
            f"Cannot load {name}. Pass --model with a folder that save_pretrained wrote, or a "
            f"name on the Hugging Face Hub.\n{error}"
        ) from None
