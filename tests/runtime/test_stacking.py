"""The runtime's stacking of calls, on kernels whose answers are plain."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi import runtime
from jaxepi.engine.checkpoints import resumable
from jaxepi.random.samplers import binomials, log_gammas, poissons
from jaxepi.random.seeds import as_seed, fold, split
from jaxepi.runtime import hardware
from tests.conftest import ROOT
from tests.runtime.counting import lower_for_cuda, traffic


@pytest.fixture(autouse=True)
def _batched(monkeypatch):
    monkeypatch.setenv("JAXEPI_BATCHED", "1")


@runtime.compiled
def _affine(slope, value):
    return {"value": slope * value + 1}


@runtime.compiled_step
def _halve(state):
    return state / 2, state.sum()


def halvings(tasks, steps):
    """Each task's last state and records, and the counts on the way."""
    kernel = _halve.bind()

    def task(number):
        state, records = resumable("halve", lambda state, _: kernel(state), np.full(1000, 1.0 + number), steps)
        return runtime.on_host(state)[0], records

    with traffic() as counts:
        outputs = runtime.in_parallel(task, range(tasks))
    for number, (last, records) in enumerate(outputs):
        assert last == (1 + number) / 2**steps
        assert records == [1000 * (1 + number) / 2**step for step in range(steps)]
    return counts


def test_tasks_of_unequal_lengths_are_batched_and_keep_their_own_answers():
    kernel = _affine.bind(np.array(2))

    def task(steps):
        value = 0
        for _ in range(steps):
            value = kernel(value)["value"]
        if steps == 11:
            raise je.InputError("eleven")
        return int(value)

    with traffic() as counts:
        assert runtime.in_parallel(task, range(11)) == [2**steps - 1 for steps in range(11)]
    assert counts["_affine"] == 10
    with pytest.raises(je.InputError, match="eleven"):
        runtime.in_parallel(task, range(20))


def test_nested_tasks_with_first_arguments_of_their_own_make_one_call():
    def row(slope):
        return runtime.in_parallel(lambda value: _affine(np.array(slope), np.array(value))["value"], range(3))

    with traffic() as counts:
        assert runtime.in_parallel(row, range(5)) == [[slope * value + 1 for value in range(3)] for slope in range(5)]
    assert counts["_affine"] == 1


def test_a_state_is_fetched_once_however_many_tasks_and_steps():
    for tasks, steps in [(3, 2), (100, 9)]:
        counts = halvings(tasks, steps)
        assert (counts["_halve"], counts["fetched"]) == (steps, steps + 1)
        assert counts["sent"] == 1 + steps  # the state, and at each step the number of tiles in use


def test_tasks_that_do_not_fit_in_memory_take_several_calls(monkeypatch):
    monkeypatch.setattr(hardware, "device_memory", lambda: 7 * 16_000)  # a task has 8 kB going in and as much out
    assert halvings(16, 2)["_halve"] == 2 * 4


def test_four_devices_share_one_call():
    code = """
from jaxepi.runtime import in_parallel
from tests.runtime.test_stacking import _halve, halvings, np
states = in_parallel(lambda _: _halve(np.ones(3))[0], range(8))
counts = halvings(200, 9)
print(len(states[0].stack.array.devices()), counts["_halve"], counts["fetched"], counts["sent"])
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=environment, text=True)
    assert printed.split() == ["4", "9", "10", "40"]  # each device is sent its own part


def test_an_error_in_one_task_leaves_the_others_their_checkpoints(tmp_path):
    kernel = _halve.bind()
    computed = []

    def task(number, fails):
        def step(state, index):
            if fails and (number, index) == (2, 3):
                raise je.InputError("three")
            computed.append(index)
            return kernel(state)

        return resumable("halve", step, np.full(1000, 1.0 + number), 5)[1]

    whole = runtime.in_parallel(lambda number: task(number, False), range(4))
    with je.checkpoints(tmp_path, every=0):
        with pytest.raises(je.InputError, match="three"):
            runtime.in_parallel(lambda number: task(number, True), range(4))
        computed.clear()
        assert runtime.in_parallel(lambda number: task(number, False), range(4)) == whole
    assert sorted(computed) == [2, 3, 3, 3, 3, 4, 4, 4, 4]  # the last task was stopped before it heard of its third


@runtime.compiled
def _draws(seed):
    seeds = split(seed, 3000)
    means = np.geomspace(0.1, 1000, 3000)
    return binomials([(seeds, 2000.0, means / 2000)]), poissons([(seeds, means)]), log_gammas([(seeds, means)])


def test_an_accelerators_samplers_draw_what_a_cpus_do_and_lower_for_cuda(monkeypatch):
    seeds = [fold(as_seed(0), number) for number in range(2)]
    kernel = _draws.bind()
    stacked = runtime.in_parallel(kernel, seeds)
    lower_for_cuda(kernel.fixed, (seeds[0],), {})
    monkeypatch.setenv("JAXEPI_BATCHED", "0")
    np.testing.assert_allclose(stacked, [kernel(seed) for seed in seeds], rtol=1e-12, atol=1e-12)


def test_a_seed_folds_alike_on_the_host_and_on_a_device():
    seed = as_seed(7)
    assert [fold(seed, number) for number in range(4)] == list(jax.jit(fold)(seed, np.arange(4)))


def test_a_tasks_own_jax_settings_hold_for_its_kernels_and_reach_no_other_task():
    def task(number):
        before = jax.numpy_rank_promotion.value
        with jax.numpy_rank_promotion("raise" if number % 2 else "warn"):
            values = runtime.in_parallel(lambda each: _affine(2.0, np.array(each))["value"], [number, 1.0])
            return before, jax.numpy_rank_promotion.value, sum(values)

    assert runtime.in_parallel(task, [0.0, 1.0]) == [("allow", "warn", 4), ("allow", "raise", 6)]
    assert jax.numpy_rank_promotion.value == "allow"


def test_workers_divide_a_devices_memory(monkeypatch):
    monkeypatch.setattr(hardware, "_sharers", 1)
    whole = hardware.device_memory()
    hardware.share_devices(4)
    assert hardware.device_memory() == whole // 4
