"""What is measured. Each row is the function of its own name in its `module`."""

from typing import NamedTuple

MODELS = ("ignorance", "hospital", "control")


class Row(NamedTuple):
    title: str
    module: str
    every_core: bool = True
    models: tuple[str, ...] = MODELS


ROWS = {
    "solve": Row("One solve", "solves", every_core=False),
    "gradient": Row("Value and gradient", "solves", every_core=False),
    "batch": Row("100,000 runs", "batches"),
    "scale": Row("A million runs, summaries only", "batches"),
    "float32": Row("float32", "batches"),
    "fit": Row("A fit, to the same R²", "inference"),
    "nuts": Row("NUTS, time for each effective sample of the slowest parameter", "inference"),
    "main_job": Row("The main job", "inference", models=MODELS[:1]),
}
