"""What is measured. Each row is the function of its own name in its `module`."""

from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
MODELS = ("ignorance", "hospital", "control")
DISTRICTS = "districts"  # The stratified model, which has rows of its own.
EVERY_MODEL = (*MODELS, DISTRICTS)


class Row(NamedTuple):
    title: str
    module: str
    models: tuple[str, ...] = MODELS


ROWS = {
    "solve": Row("One solve", "solves"),
    "adaptive": Row("The default adaptive solve", "solves"),
    "gradient": Row("Value and gradient", "solves"),
    "first_gradient": Row(
        "The first value and gradient, with tracing and compiling", "cold_starts"
    ),
    "batch": Row("100,000 runs", "batches"),
    "scale": Row("A million runs, summaries only", "batches"),
    "float32": Row("float32", "batches"),
    "fit": Row("A fit, to the same R²", "fits"),
    "nuts": Row("NUTS, time for each effective sample of the slowest parameter", "sampling"),
    "main_job": Row("The main job", "cold_starts", models=MODELS[:1]),
    "strata": Row("44 districts, beside hand-written JAX", "strata", (DISTRICTS,)),
    "strata_growth": Row("From 5 to 500 districts", "strata", (DISTRICTS,)),
}
