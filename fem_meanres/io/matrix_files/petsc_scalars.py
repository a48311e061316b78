"""Tell real doubles from single-precision complex numbers, which both take eight bytes.

A PETSc file does not say which it holds, and any bytes can be read either way. But the wrong
reading makes odd numbers. Half of a double, read as a single, has a random exponent. Two singles,
read as a double, have exponents eight times as far apart, and digits that stop short. So each
reading is charged the bits that it takes to describe its numbers, and the cheaper is the likelier,
by a factor of two for each bit.
"""

import numpy as np
from numpy.typing import NDArray

_SAMPLE = 200  # distinct values; more add no certainty
_SMALLEST, _LARGEST = 1e-24, 1e18  # few imaginary parts lie outside; 45 % of random singles do
_APART = 1e12  # parts closer than this are merely in unusual units
_SINGLE_BITS = np.finfo(np.float32).nmant
_ROUND = 1e9  # 1/h² for any grid; a single of 30 or more, read as a double, is larger
_EVIDENT = 12  # distinct imaginary parts, too many for halves of doubles to look like by chance


def odds_of_single_complex(data: bytes) -> float:
    """Return log₂ of the odds that these bytes are complex singles rather than real doubles."""
    words = _distinct(data)
    doubles, pairs = words.view(">f8"), words.view(">f4").reshape(-1, 2)
    with np.errstate(invalid="ignore"):
        real, imaginary = abs(pairs).T.astype(float)
    is_wild = (imaginary > _LARGEST) | ((imaginary > 0) & (imaginary < _SMALLEST))
    is_wild &= (imaginary > _APART * real) | (real > _APART * imaginary)
    if not np.isfinite(pairs).all() or is_wild.sum() > 0.15 * np.count_nonzero(imaginary):
        return -np.inf
    if not np.isfinite(doubles).all():
        return np.inf
    if _are_widened_singles(words) and not np.isin(imaginary, [0, 2]).all():
        return -np.inf
    signs = int(np.count_nonzero(imaginary))
    as_singles = _bits(pairs[:, 0]) + _bits(pairs[:, 1]) + signs
    return _bits(doubles) - as_singles


def are_round_doubles(data: bytes) -> bool:
    """Tell whether, read as real doubles, the bytes give a stencil's quarters, or singles."""
    doubles = (words := _distinct(data)).view(">f8")
    are_quarters = (doubles < _ROUND).all() and not (doubles % 0.25).any()
    return bool(are_quarters) or _are_widened_singles(words)


def has_many_imaginary_parts(data: bytes) -> bool:
    """Tell whether, read as complex singles, the bytes give a variety of imaginary parts."""
    return len(np.unique(_distinct(data).view(">f4")[1::2])) > _EVIDENT


def looks_quadruple(data: bytes) -> bool:
    """Tell whether bytes read as complex doubles are real numbers of quadruple precision.

    Those give real parts close to 1, and imaginary parts with random exponents.
    """
    parts = np.frombuffer(data, ">f8")
    with np.errstate(invalid="ignore"):
        return bool((abs(parts[::2]) < 1e3).all() and not (abs(parts[1::2]) < 1e100).all())


def _are_widened_singles(words: NDArray) -> bool:
    """Such doubles have three bits in their second half: as a single, 0, ±2, ±1e-19 or ±4e19."""
    return bool((words % 2**32).any() and not (words % 2**29).any())


def _distinct(data: bytes) -> NDArray:
    """Return a sample of the distinct eight-byte values, without their first signs or zeros."""
    words = np.frombuffer(data, ">u8")
    words = np.unique(words[:: max(1, len(words) // 10**6)] & np.uint64(2**63 - 1))
    words = words[words > 0]
    return words[:: max(1, len(words) // _SAMPLE)].astype(">u8")


def _bits(numbers: NDArray) -> float:
    """Return the length of the shortest of a few natural descriptions of these numbers."""
    numbers = abs(numbers[numbers != 0])
    if not numbers.size:
        return 0.0
    fractions, exponents = np.frexp(numbers.astype(float))
    binary = np.array([float(f).as_integer_ratio()[0].bit_length() - 1 for f in fractions])
    decimal = np.array([np.format_float_scientific(x).index("e") - 1 for x in numbers])

    # Each number is computed, with all the bits of a single or a double, or else it is short.
    full = _SINGLE_BITS if binary.max() <= _SINGLE_BITS else np.finfo(float).nmant
    short = np.minimum(
        binary + _whole_number(binary), np.log2(10) * decimal + _whole_number(decimal)
    )
    digits = np.minimum(full, short).sum()
    # The exponents cluster, or are spread evenly, or may be any that the type allows.
    middle, spread = np.median(exponents), float(np.ptp(exponents))
    clustered = _whole_number(exponents - middle).sum()
    even = len(numbers) * np.log2(1 + spread) + _whole_number(spread)
    anywhere = len(numbers) * np.finfo(numbers.dtype).nexp
    floating = digits + min(min(clustered, even) + _whole_number(middle - 1), anywhere)
    # Or all are whole multiples of one power of two, as a stencil's weights are.
    quantum = (exponents - 1 - binary).min()
    width = exponents.max() - quantum
    fixed = len(numbers) * width + _whole_number(width) + _whole_number(quantum)
    return float(min(floating, fixed))


def _whole_number(n: NDArray | float) -> NDArray:
    """Return the bits that it takes to write a whole number of unknown size (Elias's code)."""
    return 2 * np.log2(1 + np.abs(n))
