"""The ESP-IDF's heaps, as MicroPython's `esp32` lists them: total, free, largest free block, and least ever free."""

HEAP_DATA = 4


def idf_heap_info(capabilities):
    assert capabilities == HEAP_DATA
    return [(240, 4, 0, 4), (113_840, 52_000, 49_152, 31_000), (15_072, 9000, 8192, 7000)]
