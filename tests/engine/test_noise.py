import numpy as np
import pytest
from kernels import draws
from scipy import stats

from linresp.engine import stream_key
from linresp.engine.codegen import LaneLayout


def splitmix(z):
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def xoshiro128(s):
    """The published algorithm, on arrays."""

    def rotate(x, k):
        return (x << np.uint32(k)) | (x >> np.uint32(32 - k))

    while True:
        yield rotate(s[0] + s[3], 7) + s[0]
        t = s[1] << np.uint32(9)
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= t
        s[3] = rotate(s[3], 11)


def box_muller_in_double(trajectories, steps):
    spread = np.arange(trajectories, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    halves = [splitmix(spread + np.uint64(half)) for half in stream_key(0, "")]
    words = xoshiro128([(h >> np.uint64(k)).astype(np.uint32) for h in halves for k in (0, 32)])
    normals = []
    for _ in range(steps // 4):
        first, second, angles = (next(words).astype(np.int64) for _ in range(3))
        for word, angle in ((first, angles), (second, angles << 16 | angles >> 16)):
            radius = np.sqrt(-2 * np.log((word % 2**31 | 1) / 2**31)) * (1 - 2 * (word >> 31))
            phase = np.pi * (((angle >> 7) % 2**16 + 0.5) / 2**16 - 0.5)
            normals += [radius * np.cos(phase), radius * np.sin(phase)]
    return np.array(normals)


@pytest.fixture(scope="module")
def normals():
    return draws(range(2**17), 128)[:, 0]


def test_deviates_are_box_muller_of_xoshiro_to_single_precision(normals):
    ours, exact = normals[:, : 2**15], box_muller_in_double(2**15, 128)
    squared_radius = ours[::2] ** 2 + ours[1::2] ** 2
    exact_squared = exact[::2] ** 2 + exact[1::2] ** 2
    assert np.all(np.abs(squared_radius - exact_squared) < 1e-6 * (1 + exact_squared))
    assert np.quantile(np.abs(ours - exact), 0.999) < 5e-6
    # Pairing removes the sampling noise, and leaves the bias of the approximations.
    assert abs(np.mean(ours**2 - exact**2)) < 2e-7
    assert abs(np.mean(ours**4 - exact**4)) < 2e-6


@pytest.mark.parametrize("power", range(1, 9))
def test_moments(normals, power):
    mean, second = stats.norm.moment(power), stats.norm.moment(2 * power)
    sample = np.prod(np.broadcast_to(normals, (power, *normals.shape)), axis=0).mean()
    assert abs(sample - mean) < 4 * np.sqrt((second - mean**2) / normals.size)


@pytest.mark.parametrize("level", [1, 2, 3, 4, 4.5])
def test_both_tails(normals, level):
    expected = normals.size * stats.norm.sf(level)
    for count in (np.sum(normals > level), np.sum(normals < -level)):
        assert abs(count - expected) < 4 * np.sqrt(expected)


def test_whole_distribution(normals):
    counts, _ = np.histogram(normals, stats.norm.ppf(np.linspace(0, 1, 1001)))
    assert abs(stats.chisquare(counts).statistic - 999) < 4 * np.sqrt(2 * 999)


@pytest.mark.parametrize(
    ("axis", "lag"), [(0, 1), (0, 2), (0, 3), (0, 4), (1, 1), (1, 16), (1, 64)]
)
def test_no_correlation_along_time_or_between_lanes(normals, axis, lag):
    for values in (normals, (normals**2 - 1) / np.sqrt(2)):
        assert abs(np.mean(values * np.roll(values, lag, axis))) < 4 / np.sqrt(values.size)


def test_components_and_signs_are_uncorrelated():
    noise = draws(range(2**12), 32, normals=3, signs=34)
    assert set(np.unique(noise[:, 3:])) == {-1, 1}
    flat = np.vstack([noise.swapaxes(0, 1).reshape(37, -1), np.ones(2**17)])
    products = (flat @ flat.T / 2**17)[np.triu_indices(38, 1)]
    # 703 pairs: 4.7 standard errors leave them the false alarm rate that 3 leave one.
    assert np.abs(products).max() < 4.7 / np.sqrt(2**17)


def test_neighbouring_seeds_and_experiments_share_no_trajectory():
    keys = [stream_key(seed, label) for seed in (0, 1, 2) for label in ("", "1")]
    openings = np.hstack([draws(range(20_000), 4, key=key)[:, 0] for key in keys])
    assert np.unique(openings, axis=1).shape == openings.shape


def test_a_trajectory_depends_on_neither_its_lane_nor_the_layout(monkeypatch):
    whole = draws(range(200), 70, normals=3, signs=1)
    monkeypatch.setattr("linresp.engine.kernel.LaneLayout", lambda *_: LaneLayout(8, 8, 64))
    part = draws(range(37, 200), 70, normals=3, signs=1)
    np.testing.assert_array_equal(whole[..., 37:], part)
