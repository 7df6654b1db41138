"""One of two processes that share DTensors. The arguments are its rank and a file to meet at."""

import os
import sys

import torch
import torch.distributed as dist
from torch.distributed.tensor import Replicate, Shard, distribute_tensor, init_device_mesh

import taylorexp as tx
from tests.cases import gaussian
from tests.every_function import LOGARITHMS, OF_ONE_STACK

# Five matrices do not divide evenly.
A, TIMES = torch.tensor(gaussian((5, 4, 4), 3)), torch.tensor([0.5, 2.0], dtype=torch.float64)
FUNCTIONS = {name: lambda a, t, f=f: f(a) * 1 for name, f in OF_ONE_STACK.items()}
FUNCTIONS |= {name: lambda a, t, f=f: f(tx.expm(a / 4)) for name, f in LOGARITHMS.items()}
FUNCTIONS["times"] = lambda a, t: tx.expm(a, t=t)
FUNCTIONS["vector"] = lambda a, t: tx.expm_multiply(a, t.repeat(2), t=[1, 2])
FUNCTIONS["product"] = lambda a, t: tx.expm_product(a)


def with_gradients(function, a):
    a, t = a.detach().requires_grad_(), TIMES.clone().requires_grad_()
    value = function(a, t)
    value.sum().backward()
    return value, a.grad, t.grad


def main(rank, file):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    dist.init_process_group("gloo", f"file://{file}", rank=int(rank), world_size=2)
    mesh = init_device_mesh("cpu", (2,))
    for placement in Replicate(), Shard(0), Shard(2):
        a = distribute_tensor(A, mesh, [placement])
        for function in FUNCTIONS.values():
            value, for_a, for_t = with_gradients(function, a)
            gathered = value.full_tensor(), for_a.full_tensor(), for_t
            torch.testing.assert_close(gathered, with_gradients(function, A))
    sharded = distribute_tensor(A, mesh, [Shard(0)])
    assert tx.expm(sharded).placements == (Shard(0),)
    assert tx.expm(sharded, t=[1, 2]).placements == (Shard(1),)
    compiled = torch.compile(tx.expm, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(sharded).full_tensor(), tx.expm(A))
    dist.destroy_process_group()
    print("agreed")


if __name__ == "__main__":
    main(*sys.argv[1:])
