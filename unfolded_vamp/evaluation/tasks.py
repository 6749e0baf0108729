"""The evaluation of a network on a task."""

from dataclasses import dataclass
from typing import Any

from unfolded_vamp.evaluation.images import image_report
from unfolded_vamp.evaluation.mimo import mimo_report
from unfolded_vamp.evaluation.runner import Runner
from unfolded_vamp.evaluation.study import Evaluation, EvaluationSettings, Report
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.problems.images import ImageTask
from unfolded_vamp.problems.mimo import MimoTask
from unfolded_vamp.problems.source import ProblemSource
from unfolded_vamp.problems.task import Task


@dataclass(frozen=True)
class TaskEvaluation:
    """Each task has one report, with the baselines and the scores of its field."""

    task: Task
    network: UnfoldedVAMP
    settings: EvaluationSettings

    def report(self, runner: Runner) -> Report:
        if runner.rank > 0:
            return Report([], "", {})
        if isinstance(self.task, MimoTask):
            return mimo_report(self.task, self.network, self.settings, runner)
        assert isinstance(self.task, ImageTask)
        return image_report(self.task, self.network, self.settings, runner)


def evaluation_of(
    source: ProblemSource | Task,
    network: UnfoldedVAMP,
    settings: EvaluationSettings,
    **options: Any,
) -> Evaluation | TaskEvaluation:
    if isinstance(source, Task):
        return TaskEvaluation(source, network, settings)
    return Evaluation(source, network, settings, **options)
