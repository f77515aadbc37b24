/* A minimal relay among MicroPython nodes on the radio `udp`. docs/manual/porting.md explains it. */
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#include "hoplabel.h"
#include "label.h" /* from `hoplabel export` */

enum { DATA = 0, ACK = 1, HELLO = 2, WHO_HAS = 3 }; /* the frame types that it uses */
enum { SENDER_AT = 3, SEQUENCE_BYTES = 3, MAX_FRAME = 250, MAX_NEIGHBOURS = 1024, MAX_PORT = 65535 };

static hoplabel_router router;
static size_t id_bytes, header_bytes, neighbour_count;
static uint32_t base_port, neighbours[MAX_NEIGHBOURS];
static int radio;

/* The radio: node i listens on the loopback port base_port + i, and every neighbour hears every frame. */

static struct sockaddr_in address_of(uint32_t id) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons((uint16_t)(base_port + id))};
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    return address;
}

static void transmit(const uint8_t *frame, size_t length) {
    for (size_t i = 0; i < neighbour_count; i++) {
        struct sockaddr_in address = address_of(neighbours[i]);
        if (sendto(radio, frame, length, 0, (struct sockaddr *)&address, sizeof address) < 0) perror("relay: send");
    }
}

static bool is_neighbour(uint32_t id) {
    for (size_t i = 0; i < neighbour_count; i++)
        if (neighbours[i] == id) return true;
    return false;
}

/* The relay. Its frames are the compact ones of docs/format.md, whose version is 0. */

static uint32_t read_number(const uint8_t *bytes, size_t count) {
    uint32_t number = 0;
    while (count--) number = number << 8 | *bytes++;
    return number;
}

static void write_number(uint8_t *bytes, size_t count, uint32_t number) {
    for (; count--; number >>= 8) bytes[count] = (uint8_t)number;
}

static void send_frame(uint8_t type, uint32_t subject, const uint8_t *body, size_t body_bytes) {
    uint8_t frame[MAX_FRAME] = {(uint8_t)(id_bytes << 3 | type)};
    write_number(frame + 1, 2, router.build);
    write_number(frame + SENDER_AT, id_bytes, router.id);
    write_number(frame + SENDER_AT + id_bytes, id_bytes, subject);
    if (body_bytes) memcpy(frame + header_bytes, body, body_bytes);
    transmit(frame, header_bytes + body_bytes);
}

static void on_packet(uint32_t sender, const uint8_t *packet, size_t length) {
    const size_t packet_id_bytes = id_bytes + SEQUENCE_BYTES;
    if (length < packet_id_bytes + id_bytes) return;
    send_frame(ACK, sender, packet, packet_id_bytes);
    const uint32_t target = read_number(packet + packet_id_bytes, id_bytes);
    const bool is_direct = !router.lists_neighbours && is_neighbour(target);
    const int32_t hop = is_direct ? (int32_t)target : hoplabel_next_hop(&router, target);
    if (hop >= 0) send_frame(DATA, (uint32_t)hop, packet, length); /* else it has arrived, or has no route */
}

static void on_frame(const uint8_t *frame, size_t length) {
    if (length < header_bytes || length > MAX_FRAME) return;
    if (frame[0] >> 3 != id_bytes || read_number(frame + 1, 2) != router.build) return;
    const uint8_t type = frame[0] & 7;
    const uint32_t sender = read_number(frame + SENDER_AT, id_bytes);
    const uint32_t subject = read_number(frame + SENDER_AT + id_bytes, id_bytes);
    if (type == DATA && subject == router.id) on_packet(sender, frame + header_bytes, length - header_bytes);
    if (type == WHO_HAS && length == header_bytes && (subject == router.id || subject == sender))
        send_frame(HELLO, router.id, NULL, 0);
}

/* The program */

static void require(bool holds, const char *problem) {
    if (holds) return;
    fprintf(stderr, "relay: %s\n", problem);
    exit(2);
}

static uint32_t parse_number(const char *text, uint32_t least, uint32_t most, const char *problem) {
    char *end;
    const long number = strtol(text, &end, 10);
    require(*text && !*end && (long)least <= number && number <= (long)most, problem);
    return (uint32_t)number;
}

int main(int argc, char **argv) {
    require(hoplabel_open(&router, hoplabel_label, sizeof hoplabel_label),
            "label.h must hold an undamaged label of the scheme zones. Its scheme is " HOPLABEL_SCHEME);
    id_bytes = (router.id_bits + 7u) / 8;
    header_bytes = SENDER_AT + 2 * id_bytes;

    require(argc > 2 && argc - 2 <= MAX_NEIGHBOURS, "usage: relay BASE_PORT NEIGHBOUR_ID... (1 to 1024 ids)");
    base_port = parse_number(argv[1], 1, MAX_PORT, "BASE_PORT must be a number from 1 to 65535");
    require(base_port + router.id <= MAX_PORT, "BASE_PORT plus this node's id must be at most 65535");
    for (int i = 2; i < argc; i++) {
        const uint32_t id = parse_number(argv[i], 0, MAX_PORT - base_port, "an id must be 0 to 65535 - BASE_PORT");
        require(id != router.id && id >> router.id_bits == 0, "a neighbour must be another node of this build");
        neighbours[neighbour_count++] = id;
    }

    const struct sockaddr_in own = address_of(router.id);
    radio = socket(AF_INET, SOCK_DGRAM, 0);
    if (radio >= 0 && bind(radio, (const struct sockaddr *)&own, sizeof own) == 0) {
        send_frame(WHO_HAS, router.id, NULL, 0); /* which says that this node has started */
        fprintf(stderr, "relay: forwarding as node %lu\n", (unsigned long)router.id);
        uint8_t frame[MAX_FRAME + 1]; /* the extra byte shows that a datagram is too long */
        for (ssize_t length; (length = recv(radio, frame, sizeof frame, 0)) >= 0;) on_frame(frame, (size_t)length);
    }
    perror("relay: cannot listen on its port");
    return 1;
}
