"""What users run. Names are imported on first use, so that the command's help needs no numerical library."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from unbraid.workflows.comparison.compare import Comparison, compare
    from unbraid.workflows.corpus.runner import separate_corpus
    from unbraid.workflows.corpus.status import CorpusStatus, corpus_status
    from unbraid.workflows.evaluation.corpus import CorpusScores, evaluate_corpus
    from unbraid.workflows.evaluation.scores import evaluate
    from unbraid.workflows.inspection.run import Run, open_run
    from unbraid.workflows.methods.calibration import CovarianceFromImages, CovarianceFromRun
    from unbraid.workflows.methods.catalogue import get_method
    from unbraid.workflows.separation.separate import separate
    from unbraid.workflows.separation.steps import beamform, dereverberate
    from unbraid.workflows.separation.stream import Stream
    from unbraid.workflows.transcription.transcribe import Transcript, transcribe

_MODULES = {
    "CorpusStatus": "corpus.status",
    "CovarianceFromImages": "methods.calibration",
    "CovarianceFromRun": "methods.calibration",
    "Run": "inspection.run",
    "Stream": "separation.stream",
    "beamform": "separation.steps",
    "dereverberate": "separation.steps",
    "corpus_status": "corpus.status",
    "evaluate": "evaluation.scores",
    "evaluate_corpus": "evaluation.corpus",
    "CorpusScores": "evaluation.corpus",
    "get_method": "methods.catalogue",
    "compare": "comparison.compare",
    "Comparison": "comparison.compare",
    "open_run": "inspection.run",
    "separate": "separation.separate",
    "separate_corpus": "corpus.runner",
    "transcribe": "transcription.transcribe",
    "Transcript": "transcription.transcribe",
}

__all__ = [
    "Comparison",
    "CorpusScores",
    "CorpusStatus",
    "CovarianceFromImages",
    "CovarianceFromRun",
    "Run",
    "Stream",
    "Transcript",
    "beamform",
    "compare",
    "corpus_status",
    "dereverberate",
    "evaluate",
    "evaluate_corpus",
    "get_method",
    "open_run",
    "separate",
    "separate_corpus",
    "transcribe",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
