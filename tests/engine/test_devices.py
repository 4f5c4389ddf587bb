"""Runs spread over several devices, and over several processes, give the numbers of one device."""

import json
import os
import socket
import subprocess
import sys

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


def launch(devices, *arguments):
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT, *map(str, arguments)],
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
