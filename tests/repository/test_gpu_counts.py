"""How the GPU counts are read from a compiled program. `benchmarks.gpu_counts` takes them."""

from benchmarks._harness.census import Census, census
from benchmarks.speed import gpu_counts
from benchmarks.speed._gpu_programs import MINI_BATCH, Program, programs
from jboost import learners, losses

KNOWN_LENGTH = ', backend_config={"known_trip_count":{"n":"10"}}'
PROGRAM = f"""
%cheap (p: f32[4]) -> f32[4] {{
  %p = f32[4]{{0}} parameter(0)
  ROOT %kept = f32[4]{{0}} copy(%p)
}}
%dear (p: f32[4]) -> f32[4] {{
  %a = f32[4]{{0}} fusion(%p), kind=kLoop, calls=%inner
  ROOT %b = f32[4]{{0}} fusion(%a), kind=kLoop, calls=%inner
}}
%round (p: f32[4]) -> f32[4] {{
  %a = f32[4]{{0}} fusion(%p), kind=kLoop, calls=%inner
  ROOT %b = f32[4]{{0}} conditional(%flag, %a, %a), branch_computations={{%dear, %cheap}}
}}
ENTRY %main (p: f32[4]) -> f32[4] {{
  %table = bf16[100,5]{{1,0}} copy(%p)
  ROOT %loop = f32[4]{{0}} while(%p), condition=%more, body=%round{KNOWN_LENGTH}
}}
"""


def test_a_loop_counts_once_for_each_turn_and_a_branch_takes_its_cheapest_side():
    assert census(PROGRAM) == Census(launches=21, waits=10, copied=1160, open_loops=0)


def test_an_open_loop_fails_however_low_its_counts_are():
    program = Program("rounds", MINI_BATCH, tuple, rows=1000)

    def breaches(text, program=program):
        return gpu_counts.breaches(program, gpu_counts.per_row(program, census(text)))

    assert not breaches(PROGRAM)
    assert breaches(PROGRAM.replace(KNOWN_LENGTH, "")) == [
        "rounds: open_loops is 1, over its budget of 0"
    ]
    assert breaches(PROGRAM, program._replace(rows=100)) == [
        "rounds: waits is 0.1, over its budget of 0.02"
    ]


def test_every_learner_and_loss_is_counted():
    names = " ".join(program.name for program in programs())
    parts = [getattr(module, name) for module in (learners, losses) for name in module.__all__]
    built_in = [
        part.__name__
        for part in parts
        if isinstance(part, type)
        and issubclass(part, learners.WeakLearner | losses.Loss)
        and not part.__abstractmethods__
    ]
    assert [name for name in built_in if f"`{name}`" not in names] == ["Squared"]  # the default
