"""The run loop, its state and its checkpoints. It knows no stage or method by name."""

from blackjax_asvgd._run.checkpoint import Checkpoint
from blackjax_asvgd._run.formats import Contents
from blackjax_asvgd._run.loop import run_to_end
from blackjax_asvgd._run.progress import Meter
from blackjax_asvgd._run.reading import read_warm_start, with_states
from blackjax_asvgd._run.settings import Settings
from blackjax_asvgd._run.stage import LateStage, Method, Stage
from blackjax_asvgd._run.state import Cloud, Cost, Draws, Run, Verdict
from blackjax_asvgd._run.target import Minibatches, Target
