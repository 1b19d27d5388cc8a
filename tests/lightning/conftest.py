import lightning
import pytest


@pytest.fixture
def trainer(device, tmp_path):
    def trainer(max_epochs=1, **options):
        quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
        return lightning.Trainer(
            max_epochs=max_epochs,
            accelerator=device.type,
            devices=1,
            enable_model_summary=False,
            default_root_dir=tmp_path,
            **{**quiet, **options},
        )

    return trainer
