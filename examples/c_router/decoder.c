/* The router as a program for `hoplabel fuzz --decoder`. Your firmware needs none of this file. */
#define _POSIX_C_SOURCE 200809L /* for getline */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "hoplabel.h"

typedef struct {
    uint8_t *data; /* NULL if the question has no such argument */
    size_t length;
} bytes;

static uint8_t hex_digit(char digit) {
    return (uint8_t)(digit <= '9' ? digit - '0' : digit - 'a' + 10);
}

/* Each argument gets a block of exactly its size, so that a sanitizer sees any read beyond it. */
static bytes from_hex(const char *hex) {
    if (!hex) return (bytes){NULL, 0};
    size_t length = strlen(hex) / 2;
    uint8_t *data = malloc(length);
    if (!data) abort();
    for (size_t at = 0; at < length; at++) {
        data[at] = (uint8_t)(hex_digit(hex[2 * at]) << 4 | hex_digit(hex[2 * at + 1]));
    }
    return (bytes){data, length};
}

static const char *answer(const char *verb, bytes label, bytes address) {
    static char number[16];
    if (!label.data || !strcmp(verb, "frame") || (label.data[0] & 0xF) < 3) return "skip"; /* other schemes */

    hoplabel_router router;
    if (!hoplabel_open(&router, label.data, label.length)) return "refuse";
    if (!address.data) return "ok";
    int32_t target = hoplabel_target(&router, address.data, address.length);
    if (target == HOPLABEL_REFUSED) return "refuse";
    int32_t hop = hoplabel_next_hop(&router, (uint32_t)target);
    if (hop == HOPLABEL_ARRIVED) return "arrived";
    if (hop == HOPLABEL_NO_ROUTE) return "none";
    snprintf(number, sizeof number, "%ld", (long)hop);
    return number;
}

int main(void) {
    char *line = NULL; /* the format sets no useful limit on a label's length, so this grows as needed */
    size_t capacity = 0;
    while (getline(&line, &capacity, stdin) > 0) {
        const char *verb = strtok(line, " \n");
        bytes label = from_hex(strtok(NULL, " \n"));
        bytes address = from_hex(strtok(NULL, " \n"));
        puts(answer(verb, label, address));
        fflush(stdout);
        free(label.data);
        free(address.data);
    }
    free(line);
    return 0;
}
