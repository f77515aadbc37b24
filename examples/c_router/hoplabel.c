#include "hoplabel.h"

enum { VERSION = 1, ZONES = 3, LISTED = 4, MAX_ID_BITS = 24, MAX_CODE_BITS = 29, CRC_BYTES = 4 };
#define MAX_HEIGHT (INT32_C(1) << 29)
#define CRC_RESIDUE UINT32_C(0x2144DF1C) /* the CRC-32 of any bytes followed by their CRC-32 */

/* Reading bits. After a fault every read gives 0, so callers need look only in loops and at the end. */

typedef struct {
    const uint8_t *data;
    size_t length;
    uint32_t at; /* in bits */
    bool is_sound;
} reader;

static void require(reader *in, bool holds) {
    in->is_sound = in->is_sound && holds;
}

static uint32_t take(reader *in, uint8_t width) {
    uint32_t value = 0;
    for (; width; width--, in->at++) {
        require(in, in->at / 8 < in->length);
        if (!in->is_sound) return 0;
        value = value << 1 | ((uint32_t)in->data[in->at / 8] >> (7 - in->at % 8) & 1u);
    }
    return value;
}

static uint32_t golomb(reader *in, uint8_t order) {
    uint8_t width = order;
    while (in->is_sound && !take(in, 1)) require(in, ++width < MAX_CODE_BITS);
    uint32_t code = UINT32_C(1) << width | take(in, width);
    return in->is_sound ? code - (UINT32_C(1) << order) : 0;
}

static void skip_padding(reader *in) {
    require(in, take(in, (8 - in->at % 8) % 8) == 0);
}

static uint32_t crc32(const uint8_t *data, size_t length) {
    uint32_t crc = UINT32_MAX;
    while (length--) {
        crc ^= *data++;
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? UINT32_C(0xEDB88320) : 0);
    }
    return ~crc;
}

/* The parts of a label */

static hoplabel_router read_address(reader *in) {
    hoplabel_router node = {in->data, in->length, 0, 0, 0, false};
    require(in, take(in, 4) == VERSION);
    uint32_t kind = take(in, 4);
    require(in, kind == ZONES || kind == LISTED);
    node.lists_neighbours = kind == LISTED;
    node.build = (uint16_t)take(in, 16);
    node.id_bits = (uint8_t)take(in, 5);
    require(in, 1 <= node.id_bits && node.id_bits <= MAX_ID_BITS);
    node.id = take(in, node.id_bits);
    skip_padding(in);
    return node;
}

/* Reads the next neighbour's id. Ids rise, and are stored as gaps. `previous` is -1 at first. */
static int32_t read_neighbour(reader *in, int32_t previous) {
    return previous + 1 + (int32_t)golomb(in, 1);
}

static int32_t neighbour_at(reader list, uint32_t index) {
    int32_t id = read_neighbour(&list, -1);
    while (index--) id = read_neighbour(&list, id);
    return id;
}

/* Returns the end of the largest zone that begins at `start`, in the island from `low` up to `high`. */
static uint32_t largest_zone_end(uint32_t low, uint32_t high, uint32_t start) {
    while (low != start) {
        uint32_t middle = (low + high) / 2;
        if (start < middle) high = middle;
        else low = middle;
    }
    return high;
}

/* Reads and checks the whole table. Returns the hop for `target`, or HOPLABEL_NO_ROUTE. */
static int32_t read_table(reader *in, const hoplabel_router *node, uint32_t target) {
    const uint32_t ids = UINT32_C(1) << node->id_bits;
    const uint32_t count = golomb(in, 4);
    const reader neighbours = *in;
    bool is_listed = false;
    int32_t id = -1;
    for (uint32_t index = 0; index < count && in->is_sound; index++) {
        id = read_neighbour(in, id);
        require(in, (uint32_t)id < ids);
        is_listed = is_listed || (node->lists_neighbours && (uint32_t)id == target);
    }
    if (node->lists_neighbours) {
        take(in, 1); /* whether this node is a leaf */
        if (take(in, 1)) in->at += count; /* which of its neighbours are */
    }
    uint8_t index_bits = 0;
    while (UINT32_C(1) << index_bits < count) index_bits++;

    const uint32_t first = golomb(in, 0);
    const uint32_t island_end = first + take(in, node->id_bits) + 1;
    require(in, island_end <= ids);
    int32_t hop = HOPLABEL_NO_ROUTE;
    int32_t height = 0;
    uint32_t end;
    for (uint32_t start = first; start < island_end && in->is_sound; start = end) {
        end = largest_zone_end(first, island_end, start);
        for (uint32_t halvings = golomb(in, 0); halvings && in->is_sound; halvings--) {
            require(in, end - start > 1);
            end = (start + end) / 2;
        }
        int32_t change = (int32_t)golomb(in, 2);
        height += change % 2 ? (change + 1) / 2 : -change / 2;
        require(in, 1 <= height && height <= MAX_HEIGHT);
        if (height == 1) continue; /* it holds only neighbours, which answer for themselves */
        uint32_t via = take(in, index_bits);
        require(in, via < count);
        if (in->is_sound && start <= target && target < end) hop = neighbour_at(neighbours, via);
    }
    skip_padding(in);
    return is_listed ? (int32_t)target : hop;
}

/* The interface */

bool hoplabel_open(hoplabel_router *router, const uint8_t *label, size_t length) {
    if (length < CRC_BYTES || crc32(label, length) != CRC_RESIDUE) return false;
    reader in = {label, length - CRC_BYTES, 0, true};
    *router = read_address(&in);
    read_table(&in, router, 0);
    return in.is_sound && in.at / 8 == in.length;
}

int32_t hoplabel_target(const hoplabel_router *router, const uint8_t *address, size_t length) {
    reader in = {address, length, 0, true};
    hoplabel_router target = read_address(&in);
    require(&in, target.lists_neighbours == router->lists_neighbours);
    require(&in, target.build == router->build && target.id_bits == router->id_bits);
    return in.is_sound ? (int32_t)target.id : HOPLABEL_REFUSED;
}

int32_t hoplabel_next_hop(const hoplabel_router *router, uint32_t target) {
    reader in = {router->label, router->length, 0, true};
    read_address(&in);
    return target == router->id ? HOPLABEL_ARRIVED : read_table(&in, router, target);
}
