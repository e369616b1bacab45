"""The fused kernels against float64 autograd, and in the places where they have to run."""

import ctypes
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import paladmm
from paladmm import Fiber, InputError, PeronaMalik
from paladmm.kernels import _denormals, _threads
from paladmm.kernels._functions import cos_sin, exp_negative, exp_negative_up_to_one
from paladmm.kernels._simd import LANES, load, store

from ..support import relative_error, run_python, sparse_signals, widen

BOTH = pytest.mark.parametrize(
    "make",
    [lambda: (Fiber(), sparse_signals(19)), lambda: (PeronaMalik(), torch.rand(19, 3, 9, 11))],
    ids=["fiber", "perona_malik"],
)


def _strided(tensor):
    return torch.stack([tensor, tensor], -1)[..., 0]


def _assert_agreement(kind, arguments, x):
    kernel, definition = kind(**arguments, backend="kernel"), kind(**arguments, backend="torch")
    y = 0.5 * torch.randn_like(kernel(x))
    inputs = [_strided(x), _strided(y).conj(), _strided(torch.randn_like(x))]
    for count, method in enumerate(["forward", "gradient", "hessian_product"], 1):
        expected = getattr(definition, method)(*map(widen, inputs[:count]))
        assert relative_error(getattr(kernel, method)(*inputs[:count]), expected) < 1e-4, method


@given(
    shape=st.tuples(st.integers(1, 5), st.integers(1, 3), st.integers(1, 20), st.integers(1, 35)),
    kappa=st.floats(0.3, 10),
    duration=st.floats(0.01, 1.5),
    step=st.floats(0.03, 0.25),
    scheme=st.sampled_from(["central", "four_neighbour"]),
)
@example((32, 3, 32, 32), 1.0, 1.0, 0.05, "central")
@example((1, 1, 1, 1), 1.0, 1.0, 0.05, "central")
@example((2, 1, 16, 8), 0.02, 0.1, 0.05, "central")
def test_perona_malik_agrees_with_autograd(shape, kappa, duration, step, scheme):
    arguments = {"kappa": kappa, "duration": duration, "step": step, "scheme": scheme}
    _assert_agreement(PeronaMalik, arguments, torch.rand(shape))


@given(
    batch=st.integers(1, 19),
    points=st.integers(1, 300)
    | st.sampled_from([2, 3, 4, 5, 8, 15, 30, 32, 45, 100, 256, 360, 512]),
    beta2=st.floats(-12, 12),
    gamma=st.floats(-3, 3),
    attenuation=st.floats(0, 2),
    length=st.floats(0.005, 0.35),
)
def test_the_fiber_agrees_with_autograd(batch, points, beta2, gamma, attenuation, length):
    arguments = {"beta2": beta2, "gamma": gamma, "attenuation": attenuation, "length": length}
    arguments |= {"grid_points": points, "grid_start": 0, "first_pulse": 0}
    pulses = 1 + points // 8
    x = 0.5 * torch.randn(batch, pulses, dtype=torch.complex64)
    _assert_agreement(Fiber, arguments | {"pulses": pulses}, x)


@numba.njit
def _tabulate(x, exp, cos, sin, short_exp):
    for i in range(0, len(x), LANES):
        store(exp, i, exp_negative(load(x, i)))
        store(short_exp, i, exp_negative_up_to_one(load(x, i)))
        cosine, sine = cos_sin(load(x, i))
        store(cos, i, cosine)
        store(sin, i, sine)


def _functions(x):
    outputs = np.empty((4, len(x)), np.float32)
    _tabulate(x, *outputs)
    return outputs


def test_exp_is_accurate_from_zero_to_the_largest_float():
    x = np.concatenate([np.linspace(0, 60, 80_000), np.geomspace(60.1, 3e38, 799), [np.inf]])
    x = x.astype(np.float32)
    np.testing.assert_allclose(_functions(x)[0], np.exp(-x.astype(float)), rtol=3e-6, atol=1e-26)


def test_the_short_exp_is_accurate_up_to_one():
    x = np.linspace(0, 1, 80_000, dtype=np.float32)
    np.testing.assert_allclose(_functions(x)[3], np.exp(-x.astype(float)), rtol=5e-7)


def test_sincos_is_accurate_for_large_angles_and_bounded_for_any():
    x = np.concatenate([np.linspace(-20, 20, 40_000), np.geomspace(1e-9, 1e9, 40_000)])
    x = x.astype(np.float32)
    _, cos, sin, _ = _functions(x)
    assert np.abs(cos + 1j * sin - np.exp(1j * x.astype(float))).max() < 1e-6
    _, cos, sin, _ = _functions(np.geomspace(1e9, 3e38, 800).astype(np.float32))
    assert np.abs(np.hypot(cos, sin) - 1).max() < 1e-6


@BOTH
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_nan_stays_within_its_sample(make, poison):
    physics, x = make()
    y, spoilt = 0.9 * physics(x), x.clone()
    spoilt[4].view(-1)[7] = poison
    others = torch.arange(len(x)) != 4
    for call in (physics, lambda x: physics.gradient(x, y)):
        assert call(spoilt)[4].isnan().any()
        assert torch.equal(call(spoilt)[others], call(x)[others])


@BOTH
def test_a_sample_that_needs_the_long_series_changes_no_other(make):
    physics, x = make()
    y, strong = 0.9 * physics(x), x.clone()
    strong[::2] *= 8
    assert torch.equal(physics.gradient(strong, y)[1::2], physics.gradient(x, y)[1::2])
    assert relative_error(physics(strong), physics(widen(strong))) < 1e-3


@pytest.mark.skipif(not _denormals._IS_X86, reason="only x86 flushes")
@BOTH
def test_denormals_are_flushed_in_the_kernel_and_nowhere_else(make, two_threads):
    physics, x = make()
    tiny = 1e-40 * torch.ones_like(physics(x))
    assert not getattr(physics, "propagate", physics)(tiny).any()
    assert (torch.full([10**6], 1e-40) * 2).view(torch.int32).all()  # on each of torch's threads


@BOTH
def test_an_empty_batch_gives_an_empty_result(make):
    physics, x = make()
    assert physics.gradient(x[:0], physics(x[:0])).shape == x[:0].shape


@BOTH
@pytest.mark.parametrize("openmp", [_threads._openmp, 0], ids=["openmp", "thread pool"])
def test_python_threads_share_the_kernels(make, openmp, two_threads, monkeypatch):
    monkeypatch.setattr(_threads, "_openmp", openmp)
    physics, x = make()
    y = 0.9 * physics(x)
    expected = physics.gradient(widen(x), widen(y))
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda _: physics.gradient(x, y), range(30)))
    assert max(relative_error(gradient, expected) for gradient in found) < 1e-4
    assert torch.get_num_threads() == 2


_sleep = ctypes.CDLL(None).usleep
_sleep.argtypes = [ctypes.c_uint]


@numba.njit
def _meet(work, tickets, places, size):
    """Each thread notes its scratch memory, and stays until all have come or 10 s are over."""
    places[_threads.take_ticket(tickets)] = work.ctypes.data
    for _ in range(1000):
        if not places.all():
            _sleep(10_000)
    work[0] = np.ones(size).sum()


@numba.njit(nogil=True)
def _launch(team, job):
    return _threads.on_each_thread(_meet, team, job)


@pytest.mark.parametrize("openmp", [_threads._openmp, 0], ids=["openmp", "thread pool"])
def test_each_of_torchs_threads_has_its_own_memory_and_may_fail(openmp, two_threads, monkeypatch):
    monkeypatch.setattr(_threads, "_openmp", openmp)
    for threads, items, expected in ((2, 5, 2), (2, 1, 1), (1, 5, 1)):
        torch.set_num_threads(threads)
        places = np.array([0] * expected + [1], np.uint64)
        _threads.run_in_parallel(_launch, (places, 1), most_threads=items, scratch=8)
        assert len(set(places)) == expected + 1 and places.all() and places[-1] == 1
        with pytest.raises(MemoryError):
            _threads.run_in_parallel(_launch, (places, 2**55), most_threads=items, scratch=8)


@BOTH
def test_dataloader_workers_run_the_kernels_after_the_parent_has(make, two_threads):
    physics, x = make()
    expected = physics(x)
    loader = torch.utils.data.DataLoader(
        [x, x], None, num_workers=2, collate_fn=physics, timeout=60
    )
    assert [relative_error(y, expected) < 1e-6 for y in loader] == [True, True]


def test_forcing_the_kernel_refuses_what_it_does_not_cover():
    with pytest.raises(InputError, match="backend=kernel"):
        PeronaMalik(backend="kernel")(torch.rand(1, 1, 4, 4, dtype=torch.float64))


def _copy_of_the_package():
    return shutil.copytree(
        Path(paladmm.__file__).parent, "paladmm", ignore=shutil.ignore_patterns("__pycache__")
    )


@pytest.mark.slow
def test_kernels_are_cached_and_give_the_same_bits_where_they_cannot_be(tmp_path):
    x = sparse_signals(9)
    y = 0.9 * Fiber()(x)
    torch.save((x, y, Fiber().gradient(x, y)), "case.pt")
    script = (
        "import torch, paladmm; x, y, expected = torch.load('case.pt');"
        "same = paladmm.Fiber(backend='kernel').gradient(x, y).equal(expected);"
        "from paladmm.problems.split_step._kernel import _launch; stats = _launch.stats;"
        "print(same, len(stats.cache_hits), len(stats.cache_misses), paladmm.__file__)"
    )
    assert run_python("-c", script).stdout.split()[:3] == ["True", "1", "0"]

    # Files stand where the cache folders would go, which stops root as well.
    Path(_copy_of_the_package(), "problems/split_step/__pycache__").touch()
    Path("blocked").touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], f"{tmp_path}/blocked/home")
    *report, place = run_python("-c", script, env=os.environ | homes).stdout.split(maxsplit=3)
    assert report == ["True", "0", "1"] and Path(place).is_relative_to(tmp_path)


@pytest.mark.slow
def test_a_cached_kernel_follows_a_change_in_the_code_that_kernels_share():
    shared = Path(_copy_of_the_package(), "kernels/_version.py")
    Path("kernel.py").write_text(
        "from paladmm.kernels import _runtime, _version\n"
        "@_runtime.entry_point\n"
        "def launch(): return _version.NUMBER\n"
        "print(launch(), len(launch.stats.cache_hits))"
    )
    for number, expected in ((1, "1 0"), (1, "1 1"), (22, "22 0")):
        shared.write_text(f"NUMBER = {number}")
        assert run_python("kernel.py").stdout.strip() == expected


def test_a_subclass_with_its_own_waveform_keeps_it():
    class WithPilot(Fiber):
        def waveform(self, x):
            return super().waveform(x) + 0.2

    _assert_agreement(WithPilot, {}, sparse_signals(3))
