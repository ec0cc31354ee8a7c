"""The few options, and then the futures and swaps, that best offset a list of sensitivities."""

import numpy as np

#: An option that adds less than this share of its own risk to those chosen would only be bought
#: against them, in large amounts.
_LEAST_NEW = 0.1
#: One that removes less than this share of the squared risk is not worth a trade.
_LEAST_GAIN = 1e-4


def best_hedge(
    risks: np.ndarray, shares: np.ndarray, instruments: np.ndarray, linear: int, options: int
) -> np.ndarray:
    """Notionals [instruments, batches], from `risks` [rows, batches] and each instrument's column.

    The first `linear` rows and instruments are futures and swaps, which have no vega. The options
    are chosen one by one, to leave the least sum of squares in the other rows of the mean risk.
    """
    vegas, wanted = instruments[linear:, linear:], risks[linear:] @ shares
    chosen: list[int] = []
    sizes, fresh = np.linalg.norm(vegas, axis=0), vegas
    for _ in range(min(options, len(sizes))):
        norms = np.linalg.norm(fresh, axis=0)
        directions = fresh / np.where(norms > _LEAST_NEW * sizes, norms, np.inf)
        gains = (wanted @ directions) ** 2
        # Of options that are as good as each other, the one that needs the least notional.
        best = int(np.argmax(np.where(gains >= (1 - _LEAST_GAIN) * gains.max(), norms, 0)))
        if gains[best] <= _LEAST_GAIN * (wanted @ wanted):
            break
        chosen.append(linear + best)
        fresh = fresh - np.outer(directions[:, best], directions[:, best] @ fresh)
    notionals = np.zeros((instruments.shape[1], len(shares)))
    if chosen:
        notionals[chosen] = np.linalg.lstsq(instruments[linear:, chosen], risks[linear:])[0]
    rest = risks[:linear] - instruments[:linear] @ notionals
    notionals[:linear] = np.linalg.solve(instruments[:linear, :linear], rest)
    return notionals
