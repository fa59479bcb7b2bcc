"""Textbook functions of global optimization that BBOB lacks, for the held-out suites. Each is least, 0, at the origin."""

import zlib

import numpy as np


def ackley(z):
    return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(z**2))) - np.exp(np.mean(np.cos(2 * np.pi * z)))


def griewank(z):
    return 1 + z @ z / 4000 - np.prod(np.cos(z / np.sqrt(np.arange(1, len(z) + 1))))


def levy(z):
    w = z / 4
    inner = w[:-1] ** 2 * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2)
    return np.sin(np.pi * w[0]) ** 2 + inner.sum() + w[-1] ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)


def salomon(z):
    return 1 - np.cos(2 * np.pi * np.linalg.norm(z)) + 0.1 * np.linalg.norm(z)


def alpine(z):
    return np.abs(z * np.sin(z) + 0.1 * z).sum()


def bohachevsky(z):
    a, b = z[:-1], z[1:]
    return np.sum(a**2 + 2 * b**2 - 0.3 * np.cos(3 * np.pi * a) - 0.4 * np.cos(4 * np.pi * b) + 0.7)


def trigonometric(z):
    return np.sum(8 * np.sin(7 * z**2) ** 2 + 6 * np.sin(14 * z**2) ** 2 + z**2)


def styblinski_tang(z):
    def quartic(x):
        return (x**4 - 16 * x**2 + 5 * x) / 2

    least = -2.903534027771177
    return np.sum(quartic(z + least) - quartic(least))


def zakharov(z):
    s = 0.5 * np.arange(1, len(z) + 1) @ z
    return z @ z + s**2 + s**4


def dixon_price(z):
    i = np.arange(1, len(z) + 1)
    x = z + 2.0 ** (2.0 ** (1 - i) - 1)
    return (x[0] - 1) ** 2 + i[1:] @ (2 * x[1:] ** 2 - x[:-1]) ** 2


def largest(z):
    return np.abs(z).max()


#: Name: (function, half the width of its box, whether it is rotated).
RUGGED = {
    "ackley": (ackley, 20, True),
    "griewank": (griewank, 60, True),
    "levy": (levy, 10, True),
    "salomon": (salomon, 30, False),
    "alpine": (alpine, 10, False),
    "bohachevsky": (bohachevsky, 1.5, True),
    "trigonometric": (trigonometric, 6, False),
    "styblinski-tang": (styblinski_tang, 6, False),
}
FUNCTIONS = RUGGED | {
    "zakharov": (zakharov, 2, False),
    "dixon-price": (dixon_price, 3, True),
    "largest": (largest, 1, True),
}


def moved(name, n):
    """The function over [-1, 1]^n, with its minimum at a random point, since many solvers try the centre first."""
    function, width, rotated = FUNCTIONS[name]
    rng = np.random.default_rng([zlib.crc32(name.encode()), n])
    centre = rng.uniform(-0.7, 0.7, n)
    turn = np.linalg.qr(rng.standard_normal((n, n)))[0] if rotated else np.eye(n)
    return lambda x: float(function(width * turn @ (x - centre)))
