"""Runs spread over several devices, and over several processes, give the numbers of one device."""

import json
import os
import socket
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

SCRIPT = """
import json, sys
import jax
if len(sys.argv) > 2:
    jax.distributed.initialize(
        sys.argv[2], 2, int(sys.argv[3]), coordinator_bind_address=sys.argv[2]
    )
import jcde

problem = jcde.Problem(lambda x: x @ x, [0, 0, 0], 1, equalities=lambda x: x.sum() - 1)
solver = dict(algorithm=jcde.GDE(), max_evals=2000)
answers = {"devices": jax.device_count(), "seven": jcde.solve(problem, runs=7, **solver).x.tolist()}
if jax.device_count() == 4:
    answers["one"] = jcde.solve(problem, **solver).x.tolist()
    jcde.solve(problem, runs=7, checkpoint=sys.argv[1], max_seconds=0, **solver)
    answers["resumed"] = jcde.solve(problem, runs=7, checkpoint=sys.argv[1], **solver).x.tolist()
    answers["default"] = jcde.solve(problem, runs=7).fun.tolist()
print(json.dumps(answers))
"""

USERS_PLACING = """
import contextlib, json, sys
import jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec
import jcde
from jcde.backend.tracing import accelerator_path

jax.config.update("jax_enable_x64", True)
name, path, *ways = sys.argv[1:]
points = np.arange(8.0).reshape(4, 2) / 4
mesh, split = jax.make_mesh((2,), ("i",)), PartitionSpec("i")
sharded = jax.device_put(points, NamedSharding(mesh, split))

def nearest(point, runs=None, in_args=True):
    def model(x, given):
        return ((x - (given if in_args else point)) ** 2).sum(), x.sum() - 1, None

    problem = jcde.Problem.from_model(model, [-2, -2], 2, args=(point,))
    return jcde.solve(problem, 0, getattr(jcde, name)(), max_evals=300, runs=runs).x

def meshed(function):
    with jax.set_mesh(mesh):
        return function()

def by_shards(function):
    return jax.jit(jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=split, out_specs=split))

WAYS = {
    "runs": lambda: nearest(jax.device_put(points[3], jax.devices()[1]), 4),
    "runs under a mesh": lambda: meshed(lambda: nearest(points[3], 4)),
    "vmap": lambda: jax.jit(jax.vmap(nearest))(sharded),
    "vmap of a closure": lambda: jax.jit(jax.vmap(lambda p: nearest(p, in_args=False)))(sharded),
    "vmap under a mesh": lambda: meshed(lambda: jax.jit(jax.vmap(nearest))(sharded)),
    "shard_map": lambda: by_shards(nearest)(sharded),
    "shard_map of a closure": lambda: by_shards(lambda p: nearest(p, in_args=False))(sharded),
}
with accelerator_path() if path == "accelerator" else contextlib.nullcontext():
    found = {way: np.asarray(WAYS[way]()).tolist() for way in ways}
alone = jax.jit(nearest, static_argnums=1)
expected = {"runs": alone(points[3], 4), "batch": np.stack([alone(p, 4)[0] for p in points])}
print(json.dumps([found, {kind: x.tolist() for kind, x in expected.items()}]))
"""
ORDINARY_WAYS = ["runs", "runs under a mesh", "vmap", "shard_map"]
ALL_WAYS = [*ORDINARY_WAYS, "vmap of a closure", "vmap under a mesh", "shard_map of a closure"]


def launch(devices, *arguments, script=SCRIPT):
    return subprocess.Popen(
        [sys.executable, "-c", script, *map(str, arguments)],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        text=True,
    )


def answers(process):
    try:
        output, _ = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0
    return json.loads(output.splitlines()[-1])


@pytest.mark.exhaustive
def test_four_devices_and_two_processes(tmp_path):
    file = tmp_path / "state.npz"
    alone, four = answers(launch(1, file)), answers(launch(4, file))
    assert four["devices"] == 4
    assert four["seven"] == four["resumed"] == alone["seven"]
    assert four["one"] == alone["seven"][0]
    assert all(abs(fun - 1 / 3) < 1e-3 for fun in four["default"])

    with socket.create_server(("127.0.0.1", 0)) as spare:
        address = f"127.0.0.1:{spare.getsockname()[1]}"
    for joined in map(answers, [launch(1, file, address, rank) for rank in (0, 1)]):
        assert joined == {"devices": 2, "seven": alone["seven"]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "path", "ways"),
    [pytest.param("GDE", "cpu", ORDINARY_WAYS, id="ordinary")]
    + [
        pytest.param(name, path, ALL_WAYS, marks=pytest.mark.exhaustive, id=f"{name}-{path}")
        for name in ("GDE", "Auto")
        for path in ("cpu", "accelerator")
    ],
)
def test_the_user_s_own_placing_gives_the_answers_of_one_device(name, path, ways):
    found, expected = answers(launch(2, name, path, *ways, script=USERS_PLACING))
    for way in ways:
        kind = "runs" if way.startswith("runs") else "batch"
        assert_allclose(found[way], expected[kind], atol=1e-6, err_msg=way)
