"""The paper's straggler models, straight from their definitions. A pattern is a list of sets."""

import itertools


def every_pattern(workers, rounds, most_in_a_round):
    rows = [set(row) for size in range(most_in_a_round + 1) for row in itertools.combinations(range(workers), size)]
    return map(list, itertools.product(rows, repeat=rounds))


def windows(pattern, length):
    return [pattern[start : start + length] for start in range(max(1, len(pattern) - length + 1))]


def _misses(rounds):
    return [[index for index, row in enumerate(rounds) if worker in row] for worker in set().union(*rounds)]


def is_bursty(pattern, burst, window, most):
    return all(
        len(misses := _misses(rounds)) <= most and all(own[-1] - own[0] < burst for own in misses)
        for rounds in windows(pattern, window)
    )


def is_arbitrary(pattern, times, window, most):
    return all(
        len(misses := _misses(rounds)) <= most and all(len(own) <= times for own in misses)
        for rounds in windows(pattern, window)
    )
