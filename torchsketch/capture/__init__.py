"""From a model's layers and batches to rows. It knows no Trainer and no sketch."""
