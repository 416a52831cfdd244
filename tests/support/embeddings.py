"""The ways to run `mpc.step`. Each takes a controller and a folder, and returns a function from x to u."""

import ctypes
import pickle
import subprocess

import numpy as np


def as_step(mpc, folder):
    return mpc.step


def as_step_function(mpc, folder):
    step = mpc.to_step_function(derivatives=False)
    memory = np.zeros(step.size1_in("memory"))

    def sample(x):
        u, memory_next, ok = step(x, memory)
        assert ok
        memory[:] = memory_next.full().ravel()
        return u.full().ravel()

    return sample


def as_iosystem(mpc, folder):
    system = mpc.to_iosystem()
    memory = np.zeros(system.nstates)

    def sample(x):
        u, memory[:] = system.output(0, memory, x), system.dynamics(0, memory, x)
        return u

    return sample


def as_pickles(mpc, folder):
    saved = [pickle.dumps(mpc)]

    def sample(x):
        loaded = pickle.loads(saved.pop())
        u = loaded.step(x)
        saved.append(pickle.dumps(loaded))
        return u

    return sample


def as_c(mpc, folder):
    mpc.export_c(folder)
    subprocess.run(["cc", "-shared", "-fPIC", "flexmpc.c", "-o", "loop.so", "-lm"], cwd=folder, check=True)
    library, controller = ctypes.CDLL(str(folder / "loop.so")), np.zeros(10**7)
    pointer = np.ctypeslib.as_ctypes
    library.flexmpc_init(pointer(controller))

    def sample(x):
        u = np.zeros(mpc.system.n_inputs)
        assert library.flexmpc_step(pointer(controller), pointer(np.array(x, float)), None, None, pointer(u))
        sample.certified = bool(library.flexmpc_certified(pointer(controller)))
        return u

    return sample


EMBEDDINGS = [as_step, as_step_function, as_iosystem, as_pickles, as_c]
