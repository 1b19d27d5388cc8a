"""Hugging Face models built from a config, and graded sentences for them to learn."""

import torch
import transformers

SIZES = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}


def bert(outputs=1, kind=transformers.BertForSequenceClassification):
    torch.manual_seed(0)
    dropouts = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
    return kind(transformers.BertConfig(vocab_size=12, num_labels=outputs, **SIZES, **dropouts))


def vit(outputs=1):
    torch.manual_seed(0)
    config = transformers.ViTConfig(image_size=8, patch_size=4, num_labels=outputs, **SIZES)
    return transformers.ViTForImageClassification(config)


def sentences(rows=16):
    """A tokenizer's batch. The grade, from 1 to 4, follows from the second token."""
    ids = torch.randint(4, 12, (rows, 5), generator=torch.Generator().manual_seed(1))
    return transformers.BatchEncoding(
        {
            "input_ids": ids,
            "token_type_ids": ids % 2,
            "attention_mask": (torch.arange(5) <= 1 + torch.arange(rows)[:, None] % 4).long(),
            "labels": ids[:, 1] // 2 - 1,
        }
    )


def inputs_of(batch):
    return {name: each for name, each in batch.items() if name != "labels"}


def rows_of(batch):
    return [{k: each[i] for k, each in batch.items()} for i in range(len(batch["labels"]))]
